"""Photographs to a COLMAP model. Needs the extras `hdf5` and `colmap`.

The output folder gets `features.h5`, `database.db`, the mapper's models in `sparse/`, and the
largest of them, aligned and adjusted, in `model/`.
"""

import argparse
from collections import defaultdict
from functools import lru_cache
from pathlib import Path

import numpy as np

from boness_st import Extractor, match
from boness_st.collection import detect_collection, match_collection
from boness_st.image import ImageOptions, Raster, load_image

# isort: split
import pycolmap  # after us, and so after Pillow, whose PNG writer would crash otherwise

TO_COLMAP = 0.5  # its pixel centres are at 0.5
CAUCHY_SCALE = 0.3  # pixels
ONLY_ALIGN = {"filter": False, "readmit": False, "verdict": False, "max_iterations": 1}


def align_tracks(model: pycolmap.Reconstruction, images: Path) -> None:
    """Move each observation to where its patch agrees best with its track's most central view."""
    # For each pair of images, the keypoints of the tracks whose most central view is the first.
    shared = defaultdict(list)
    for point in model.points3D.values():
        track = [(element.image_id, element.point2D_idx) for element in point.track.elements]
        rays = np.array([model.image(i).projection_center() for i, _ in track]) - point.xyz
        rays /= np.linalg.norm(rays, axis=1, keepdims=True)
        leader, row = track[np.argmax(rays @ rays.sum(0))]
        for image, column in track:
            if image != leader:
                shared[leader, image].append((row, column))

    @lru_cache(16)
    def pixels(image: int) -> Raster:
        return load_image(images / model.image(image).name, ImageOptions(orientation="stored"))

    keypoints = {
        number: {"keypoints": np.array([p.xy for p in model.image(number).points2D]) - TO_COLMAP}
        for number in model.reg_image_ids()
    }
    for (leader, image), indices in sorted(shared.items()):
        both = keypoints[leader], keypoints[image]
        found = match(*both, matches=indices, images=(pixels(leader), pixels(image)), **ONLY_ALIGN)
        for column, position in zip(found.matches[:, 1], found.points1, strict=True):
            model.image(image).point2D(column).xy = position + TO_COLMAP


def adjust(model: pycolmap.Reconstruction, *, refine_cameras: bool = True) -> None:
    """A last bundle adjustment with a robust loss. The mapper's own trusts every observation."""
    options = pycolmap.BundleAdjustmentOptions(
        refine_focal_length=refine_cameras, refine_extra_params=refine_cameras, print_summary=False
    )
    options.ceres.loss_function_type = pycolmap.LossFunctionType.CAUCHY
    options.ceres.loss_function_scale = CAUCHY_SCALE
    pycolmap.bundle_adjustment(model, options)
    model.update_point_3d_errors()


def fill_database(arguments: argparse.Namespace, database: Path) -> None:
    """The same as `boness-st detect` and `boness-st match`; or COLMAP's own SIFT."""
    images, features = arguments.images, arguments.output / "features.h5"
    if arguments.sift:
        mode = getattr(pycolmap.CameraMode, arguments.cameras.upper())
        pycolmap.extract_features(database, images, camera_mode=mode)
        pycolmap.match_exhaustive(database)
        return
    descriptor = "disk" if arguments.disk_weights else "compact"
    extractor = Extractor(
        descriptor, arguments.disk_weights, weights=arguments.weights, top_k=arguments.top_k
    )
    summary = detect_collection(
        extractor, images, features, find_rotations=arguments.find_rotations
    )
    if summary.failed:
        raise SystemExit(f"{summary.failed} images could not be read")
    options = {"camera_mode": arguments.cameras, "neighbours": arguments.neighbours}
    print(match_collection(features, database, images=images, **options).summary)


def parse(words: list[str] | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path, help="a folder of photographs")
    parser.add_argument("output", type=Path, help="a new folder")
    parser.add_argument("--weights", default="refined")
    parser.add_argument("--top-k", type=int, default=3072)
    parser.add_argument("--cameras", choices=["single", "per_image"], default="single")
    parser.add_argument("--disk-weights", help="describe with DISK, and not with compact")
    parser.add_argument("--find-rotations", action="store_true", help="as for `boness-st detect`")
    parser.add_argument("--neighbours", type=int, help="as for `boness-st match`")
    parser.add_argument("--sift", action="store_true", help="use COLMAP's own features, to compare")
    return parser.parse_args(words)


def main(arguments: argparse.Namespace) -> None:
    output, database = arguments.output, arguments.output / "database.db"
    (output / "model").mkdir(parents=True, exist_ok=True)
    pycolmap.logging.minloglevel = 2
    fill_database(arguments, database)
    models = pycolmap.incremental_mapping(database, arguments.images, output / "sparse")
    if not models:
        raise SystemExit("COLMAP could not reconstruct anything")
    model = max(models.values(), key=lambda model: model.num_reg_images())
    align_tracks(model, arguments.images)
    adjust(model)
    model.write(output / "model")
    with pycolmap.Database.open(database) as opened:
        print(f"{model.num_reg_images()} of {opened.num_images()} images registered")
    print(
        f"{model.num_points3D()} points, mean track length {model.compute_mean_track_length():.2f}"
    )
    print(f"mean reprojection error {model.compute_mean_reprojection_error():.3f} px")


if __name__ == "__main__":
    main(parse())
