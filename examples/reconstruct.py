"""Photographs to a COLMAP model, through our commands. Needs the extras `hdf5` and `colmap`."""

import argparse
from pathlib import Path

from boness_st.cli.main import main

# isort: split
import pycolmap  # after us, and so after Pillow, whose PNG writer would crash otherwise


def boness_st(*words: object) -> None:
    """The same as typing `boness-st ...`."""
    if status := main([str(word) for word in words]):
        raise SystemExit(status)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("images", type=Path, help="a folder of photographs")
parser.add_argument("output", type=Path, help="a new folder")
parser.add_argument("--weights", default="refined")
parser.add_argument("--top-k", type=int, default=4096)
parser.add_argument("--cameras", choices=["single", "per_image"], default="single")
parser.add_argument("--disk-weights", help="describe with DISK, and not with compact")
parser.add_argument("--find-rotations", action="store_true", help="as for `boness-st detect`")
parser.add_argument("--neighbours", type=int, help="as for `boness-st match`")
parser.add_argument("--sift", action="store_true", help="use COLMAP's own features, to compare")
arguments = parser.parse_args()
images, output = arguments.images, arguments.output
features, database = output / "features.h5", output / "database.db"
output.mkdir(parents=True, exist_ok=True)
pycolmap.logging.minloglevel = 2

if arguments.sift:
    pycolmap.extract_features(
        database, images, camera_mode=getattr(pycolmap.CameraMode, arguments.cameras.upper())
    )
    pycolmap.match_exhaustive(database)
else:
    detect = ["--weights", arguments.weights, "--top-k", arguments.top_k]
    if arguments.disk_weights:
        detect += ["--descriptor-weights", arguments.disk_weights]
    else:
        detect += ["--descriptor", "compact"]
    detect += ["--find-rotations"] if arguments.find_rotations else []
    match = ["--images", images, "--camera-mode", arguments.cameras]
    match += ["--neighbours", arguments.neighbours] if arguments.neighbours else []
    boness_st("detect", images, "--output", features, *detect)
    boness_st("match", features, "--output", database, *match)

models = pycolmap.incremental_mapping(database, images, output / "sparse")
if not models:
    raise SystemExit("COLMAP could not reconstruct anything")
model = max(models.values(), key=lambda model: model.num_reg_images())
with pycolmap.Database.open(database) as opened:
    print(f"{model.num_reg_images()} of {opened.num_images()} images registered")
print(f"{model.num_points3D()} points, mean track length {model.compute_mean_track_length():.2f}")
print(f"mean reprojection error {model.compute_mean_reprojection_error():.3f} px")
