"""Reconstructions through examples/reconstruct.py, against the true poses where there are any."""

import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
from PIL import Image

from boness_st.collection.colmap.schema import MAX_IMAGES
from boness_st.evaluate import metrics
from boness_st.evaluate.report import markdown_table
from boness_st.geometry import projective
from common import read_rgb, read_set, rotated

# isort: split
import pycolmap  # after Pillow, whose PNG writer would crash otherwise

EXAMPLE = Path(__file__).parents[1] / "examples/reconstruct.py"
MAX_EPIPOLAR_ERROR = 4
"""A verified pair is false if most of its inliers lie further from the true epipolar lines."""


def reconstruct(images: Path, output: Path, *flags: str) -> pycolmap.Reconstruction:
    """The largest model."""
    if not (output / "sparse").exists():
        subprocess.run([sys.executable, EXAMPLE, images, output, *flags], check=True)
    models = map(pycolmap.Reconstruction, (output / "sparse").iterdir())
    return max(models, key=lambda model: model.num_reg_images())


def true_poses(data: Path, scene: str) -> dict[tuple[str, str], metrics.Pose]:
    pairs = read_set(data, scene.split("/")[0]).pairs
    return {(a.path.name, b.path.name): pose for a, b, pose in pairs if a.path.parent.match(scene)}


def pose_accuracy(model: pycolmap.Reconstruction, truths: dict) -> str:
    """A pair with an image that the model lacks counts as failed."""
    poses = {
        image.name: image.cam_from_world() for image in model.images.values() if image.has_pose
    }
    errors = np.full(len(truths), float(metrics.FAILED_ANGLE))
    for row, ((first, second), truth) in enumerate(truths.items()):
        if first in poses and second in poses:
            motion = poses[second] * poses[first].inverse()
            errors[row] = max(
                metrics.pose_errors(motion.rotation.matrix(), motion.translation, truth)
            )
    return f"{100 * metrics.accuracy(errors).mean():.1f} ({len(errors)})"


def rotated_copies(images: Path, folder: Path) -> dict[str, np.ndarray]:
    """Write each image at a random angle, and return the homographies back."""
    folder.mkdir(parents=True, exist_ok=True)
    random, backs = np.random.default_rng(0), {}
    for path in sorted(images.iterdir()):
        pixels, backs[path.name] = rotated(read_rgb(path), random.uniform(0, 360))
        Image.fromarray(pixels).save(folder / path.name, quality=95)
    return backs


def false_pairs(database: Path, truths: dict, backs: dict[str, np.ndarray]) -> str:
    """Among the verified pairs that have a true pose."""
    with closing(sqlite3.connect(database)) as opened:
        names = dict(opened.execute("SELECT image_id, name FROM images"))
        stored = opened.execute("SELECT image_id, rows, data FROM keypoints").fetchall()
        pairs = opened.execute(
            "SELECT pair_id, data FROM two_view_geometries WHERE rows"
        ).fetchall()
    points = {}
    for number, rows, content in stored:
        name, given = names[number], np.frombuffer(content, np.float32).reshape(rows, -1)
        points[name] = projective.transfer(backs.get(name, np.eye(3)), given[:, :2] - 0.5)
    wrong = []
    for key, content in pairs:
        both = names[key // MAX_IMAGES], names[key % MAX_IMAGES]
        if truth := truths.get(both):
            essential = projective.cross_matrix(truth[1]) @ truth[0]
            fundamental = projective.to_fundamental(essential, np.array(truth[2:]))
            indices = np.frombuffer(content, np.uint32).reshape(-1, 2).T
            matched = (points[name][rows] for name, rows in zip(both, indices, strict=True))
            wrong.append(
                np.median(projective.sampson_errors(fundamental, *matched)) > MAX_EPIPOLAR_ERROR
            )
    return f"{sum(wrong)} of {len(wrong)}"


def models_table(data: Path, work: Path) -> str:
    rows = [["images", "features", "registered", "points", "pose mAA (pairs)", "false pairs"]]

    def add(
        images: Path, label: str, *flags: str, scene: str = "", backs: dict | None = None
    ) -> None:
        output = work / images.name / label.replace(" ", "")
        model, truths = reconstruct(images, output, *flags), scene and true_poses(data, scene)
        registered = f"{model.num_reg_images()} of {len(list(images.iterdir()))}"
        accuracy = pose_accuracy(model, truths) if truths and not backs else ""
        false = false_pairs(output / "database.db", truths, backs or {}) if truths else ""
        rows.append([images.name, label, registered, f"{model.num_points3D():,}", accuracy, false])
        print(rows[-1], flush=True)

    castle, fountain = "strecha/castle-P19", "strecha/fountain-P11"
    add(data / "pairs" / castle, "SIFT", "--sift", scene=castle)
    add(data / "pairs" / castle, "ours", scene=castle)
    add(data / "pairs" / fountain, "ours", scene=fountain)
    backs = rotated_copies(data / "pairs" / fountain, work / "images/fountain-rotated")
    finding = "ours, --find-rotations", "--find-rotations"
    add(
        work / "images/fountain-rotated",
        *finding,
        "--cameras=per_image",
        scene=fountain,
        backs=backs,
    )
    add(data / "faults/drone", "SIFT", "--sift")
    add(data / "faults/drone", *finding)
    for scene in ("imcpt/colosseum_exterior", "imcpt/reichstag"):
        flags = "--cameras=per_image", "--top-k=1024"
        add(data / "pairs" / scene, "ours", *flags, scene=scene)
        add(data / "pairs" / scene, "ours, --neighbours 20", *flags, "--neighbours=20", scene=scene)
    return markdown_table(rows)
