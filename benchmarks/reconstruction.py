"""Models and localised poses through the examples, beside COLMAP's SIFT and the true poses."""

import shutil
import sqlite3
import sys
from collections.abc import Container, Iterable, Sequence
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
from PIL import Image

from boness_st.collection import detect_collection
from boness_st.collection.colmap.database import OPTIONS as VERIFICATION
from boness_st.evaluate import metrics
from common import POSE_SETS, read_rgb, read_set, rotated

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import localize
import reconstruct

# isort: split
import pycolmap  # after Pillow, whose PNG writer would crash otherwise

MAX_IMAGES = 13
HELD_BACK = slice(2, None, 4)
FLAGS = {
    "SIFT": ["--sift"],
    "ours": [],
    "rotations": ["--find-rotations"],
    "invariant": ["--descriptor", "invariant"],
}
"""Of the example, by method."""
DEFAULTS = reconstruct.parse(["images", "output"])


class Scene(NamedTuple):
    folder: Path  # for its `images`, and for all that is made from them
    truths: dict[tuple[str, str], metrics.Pose]
    cameras: dict[str, np.ndarray]

    @property
    def images(self) -> Path:
        return self.folder / "images"

    @property
    def camera_mode(self) -> str:
        return "per_image" if np.ptp(list(self.cameras.values()), axis=0).any() else "single"


class Errors(NamedTuple):
    images: int  # that are registered
    pairs: dict[tuple[str, str], np.ndarray]  # of rotation and translation, in degrees

    def medians(self, among: Container[tuple[str, str]] | None = None) -> np.ndarray:
        chosen = [x for pair, x in self.pairs.items() if among is None or pair in among]
        return np.median(chosen or [[np.nan] * 2], 0)


def read_scenes(data: Path, work: Path) -> dict[str, Scene]:
    """With copies of their first MAX_IMAGES images."""
    scenes = {}
    for pairs in (read_set(data, name) for name in POSE_SETS):
        for name in dict.fromkeys(pairs.scenes):
            own = [p for p, scene in zip(pairs.pairs, pairs.scenes, strict=True) if scene == name]
            paths = sorted({image.path for pair in own for image in pair[:2]})[:MAX_IMAGES]
            own = [pair for pair in own if pair.first.path in paths and pair.second.path in paths]
            scenes[name] = scene = Scene(
                work / name,
                {(first.path.name, second.path.name): pose for first, second, pose in own},
                {pair[i].path.name: pair.truth[2 + i] for pair in own for i in (0, 1)},
            )
            scene.images.mkdir(parents=True, exist_ok=True)
            for path in (path for path in paths if path.name in scene.cameras):
                shutil.copyfile(path, scene.images / path.name)
    return scenes


def turned(scene: Scene, name: str, zooms: Sequence[float]) -> Scene:
    """With each image turned by another right angle, and shrunk by the next of `zooms`."""
    new, turns = Scene(scene.folder.with_name(f"{scene.folder.name}, {name}"), {}, {}), {}
    new.images.mkdir(parents=True, exist_ok=True)
    for number, (file, camera) in enumerate(sorted(scene.cameras.items())):
        angle, zoom = 90 * number, 1 / zooms[number % len(zooms)]
        pixels, back = rotated(read_rgb(scene.images / file), angle, zoom)
        Image.fromarray(pixels).save(new.images / file, quality=97)
        turns[file] = cv2.Rodrigues(np.radians([0, 0, -angle]))[0]
        new.cameras[file] = np.linalg.inv(back) @ camera @ turns[file].T
    for (a, b), (rotation, translation, *_) in scene.truths.items():
        motion = turns[b] @ rotation @ turns[a].T, turns[b] @ translation
        new.truths[a, b] = metrics.Pose(*motion, new.cameras[a], new.cameras[b])
    return new


def fill_database(scene: Scene, method: str) -> None:
    output = scene.folder / method
    shutil.rmtree(output, ignore_errors=True)
    output.mkdir()
    pycolmap.logging.minloglevel = 3
    words = [str(scene.images), str(output), "--cameras", scene.camera_mode, *FLAGS[method]]
    reconstruct.fill_database(reconstruct.parse(words), output / "database.db")
    calibrate(shutil.copy(output / "database.db", output / "calibrated.db"), scene)


def calibrate(database: Path, scene: Scene) -> None:
    """Give it the true cameras, and verify its pairs with those, as if they had been given."""
    pycolmap.logging.minloglevel = 3
    update = "UPDATE cameras SET model=1, params=?, prior_focal_length=1 WHERE camera_id=?"
    with closing(sqlite3.connect(database)) as opened, opened:
        for name, number in opened.execute("SELECT name, camera_id FROM images").fetchall():
            pinhole = scene.cameras[name][[0, 1, 0, 1], [0, 1, 2, 2]] + [0, 0, 0.5, 0.5]
            opened.execute(update, [pinhole.tobytes(), number])
        opened.execute("DELETE FROM two_view_geometries")
    options = pycolmap.TwoViewGeometryOptions(VERIFICATION)
    pycolmap.geometric_verification(database, two_view_geometry_options=options)


def run_mapper(
    scene: Scene, method: str, *, calibrated: bool, names: Sequence[str] = ()
) -> pycolmap.Reconstruction | None:
    """The largest model, on one thread. `calibrated` fixes the cameras at the true ones."""
    pycolmap.logging.minloglevel = 3
    output = scene.folder / method / f"sparse-{calibrated}-{len(names)}"
    output.mkdir(exist_ok=True)
    source = scene.folder / method / ("calibrated.db" if calibrated else "database.db")
    options = pycolmap.IncrementalPipelineOptions(
        random_seed=0, num_threads=1, extract_colors=False, min_model_size=3, image_names=names
    )
    options.mapper.mergedict(reconstruct.FIRST_PAIR)
    if calibrated:
        options.ba_refine_focal_length = options.mapper.abs_pose_refine_focal_length = False
    models = pycolmap.incremental_mapping(
        shutil.copy(source, output), scene.images, output, options
    )
    return max(models.values(), key=lambda model: model.num_reg_images(), default=None)


def poses_of(model: pycolmap.Reconstruction) -> dict[str, pycolmap.Rigid3d]:
    return {image.name: image.cam_from_world() for image in map(model.image, model.reg_image_ids())}


def pair_errors(
    scene: Scene, poses: dict[str, pycolmap.Rigid3d], pairs: Iterable[tuple[str, str]]
) -> dict[tuple[str, str], np.ndarray]:
    """Of those pairs whose images both have a pose."""
    motions = {(a, b): poses[b] * poses[a].inverse() for a, b in pairs if poses.keys() >= {a, b}}
    return {
        pair: np.array(metrics.pose_errors(x.rotation.matrix(), x.translation, scene.truths[pair]))
        for pair, x in motions.items()
    }


def model_errors(scene: Scene, method: str, calibrated: bool) -> tuple[Errors, Errors]:
    """After the mapper, and after the example's adjustment."""
    model = run_mapper(scene, method, calibrated=calibrated)
    if model is None:
        return Errors(0, {}), Errors(0, {})

    def errors() -> Errors:
        angles = pair_errors(scene, poses_of(model), scene.truths)
        return Errors(model.num_reg_images(), angles)

    before = errors()
    reconstruct.align_tracks(model, scene.images)
    reconstruct.adjust(model, refine_cameras=not calibrated)
    return before, errors()


def localisation_errors(scene: Scene, method: str) -> Errors:
    """Of every fourth image, against a model of the others. The cameras are the true ones."""
    queries = sorted(scene.cameras)[HELD_BACK]
    mapped = [name for name in scene.cameras if name not in queries]
    model = run_mapper(scene, method, calibrated=True, names=mapped)
    reconstruct.align_tracks(model, scene.images)
    reconstruct.adjust(model, refine_cameras=False)
    photos = {name: scene.images / name for name in queries}
    if method == "SIFT":
        found = {name: _localise_sift(scene, model, name) for name in queries}
    else:
        extractor = reconstruct.make_extractor(DEFAULTS)
        features = scene.folder / method / "map.h5"
        detect_collection(extractor, {name: scene.images / name for name in mapped}, features)
        found = dict(localize.localize(model, features, photos, extractor))
    poses = {name: pose for name, pose in found.items() if not isinstance(pose, str)}
    pairs = [pair for pair in scene.truths if (pair[0] in queries) != (pair[1] in queries)]
    return Errors(len(poses), pair_errors(scene, poses | poses_of(model), pairs))


def _localise_sift(
    scene: Scene, model: pycolmap.Reconstruction, name: str
) -> pycolmap.Rigid3d | str:
    with pycolmap.Database.open(scene.folder / "SIFT/calibrated.db") as database:
        query = database.read_image_with_name(name).image_id
        matches = {
            model.image(number).name: database.read_two_view_geometry(query, number).inlier_matches
            for number in model.reg_image_ids()
        }
        keypoints = database.read_keypoints(query)[:, :2]
    return localize.estimate_pose(model, scene.images / name, keypoints, matches).pose
