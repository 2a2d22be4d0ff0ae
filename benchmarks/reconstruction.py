"""Run examples/reconstruct.py with our features and with COLMAP's SIFT, against the true poses."""

import argparse
import subprocess
import sys
from pathlib import Path

import numpy as np
import pycolmap

from boness_st.evaluate import metrics
from boness_st.evaluate.report import markdown_table
from common import read_set

EXAMPLE = Path(__file__).parents[1] / "examples/reconstruct.py"
SCENES = {"strecha/castle-P19": "single", "imcpt/sacre_coeur": "per_image"}


def figures(data: Path, scene: str, output: Path) -> list[str]:
    """Of the largest model. A pair with an image that it lacks counts as failed."""
    models = map(pycolmap.Reconstruction, (output / "sparse").iterdir())
    model = max(models, key=lambda item: item.num_reg_images())
    poses = {
        image.name: image.cam_from_world() for image in model.images.values() if image.has_pose
    }
    errors = []
    for first, second, truth in read_set(data, scene.split("/")[0]).pairs:
        if first.path.parent.match(scene) and {first.path.name, second.path.name} <= poses.keys():
            motion = poses[second.path.name] * poses[first.path.name].inverse()
            errors.append(
                max(metrics.pose_errors(motion.rotation.matrix(), motion.translation, truth))
            )
        elif first.path.parent.match(scene):
            errors.append(metrics.FAILED_ANGLE)
    registered = f"{len(poses)} of {len(list((data / 'pairs' / scene).iterdir()))}"
    maa = f"{100 * metrics.accuracy(np.array(errors)).mean():.1f} ({len(errors)})"
    return [registered, f"{model.num_points3D():,}", f"{np.median(errors):.2f}°", maa]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that docs/development.md describes")
    parser.add_argument("--work", type=Path, default=Path("runs/results"))
    arguments = parser.parse_args()
    rows = [["scene", "features", "registered", "points", "median pose error", "mAA (pairs)"]]
    for name, flags in (("SIFT", ["--sift"]), ("ours", [])):
        for scene, cameras in SCENES.items():
            images, output = arguments.data / "pairs" / scene, arguments.work / name / scene
            if not (output / "sparse").exists():
                command = [sys.executable, EXAMPLE, images, output, "--cameras", cameras, *flags]
                subprocess.run(command, check=True)
            rows.append([images.name, name, *figures(arguments.data, scene, output)])
    print(markdown_table([rows[0], *sorted(rows[1:])]))


if __name__ == "__main__":
    main()
