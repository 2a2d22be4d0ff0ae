"""Photographs or a video to a COLMAP model. Needs the extras `hdf5` and `colmap`.

The output folder gets `features.h5`, `database.db` and the model in `model/`. Undistorted copies of
the images and of the model go to `images/` and `sparse/0/`, which Gaussian-splatting trainers read.
A second run takes over the features and matches that are done.
"""

import argparse
import shutil
from collections import defaultdict
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory

import cv2
import numpy as np

from boness_st import Extractor, match
from boness_st.collection import detect_collection, match_collection, name_images
from boness_st.image import ImageOptions, Raster, load_image

# isort: split
import pycolmap  # after us, and so after Pillow, whose PNG writer would crash otherwise

TO_COLMAP = 0.5  # its pixel centres are at 0.5
CAUCHY_SCALE = 0.3  # pixels
ONLY_ALIGN = {"filter": False, "readmit": False, "verdict": False, "max_iterations": 1}
# COLMAP's defaults of 16° and 0.95 leave a room or a drive without a good first pair.
FIRST_PAIR = {"init_min_tri_angle": 4, "init_max_forward_motion": 1}
FRAMES_A_SECOND, FOLLOWING = 3, 10


def write_frames(video: Path, folder: Path) -> Path:
    capture, number = cv2.VideoCapture(str(video)), 0
    step = max(1, round(capture.get(cv2.CAP_PROP_FPS) / FRAMES_A_SECOND))
    folder.mkdir(parents=True, exist_ok=True)
    while capture.grab():
        if number % step == 0:
            cv2.imwrite(str(folder / f"{number:06}.jpg"), capture.retrieve()[1])
        number += 1
    if not number:
        raise SystemExit(f"{video} is neither a folder nor a video that OpenCV reads")
    return folder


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


def undistort(images: Path, output: Path) -> None:
    with TemporaryDirectory(dir=output) as folder:
        pycolmap.undistort_images(folder, output / "model", images)
        for made, name in (("images", "images"), ("sparse", "sparse/0")):
            shutil.copytree(Path(folder, made), output / name, dirs_exist_ok=True)


def make_extractor(arguments: argparse.Namespace) -> Extractor:
    descriptor = "disk" if arguments.disk_weights else arguments.descriptor
    weights = arguments.weights or ("default" if descriptor == "invariant" else "refined")
    return Extractor(descriptor, arguments.disk_weights, weights=weights, top_k=arguments.top_k)


def fill_database(arguments: argparse.Namespace, database: Path) -> None:
    """The same as `boness-st detect` and `boness-st match`; or COLMAP's own SIFT."""
    images, features = arguments.images, arguments.output / "features.h5"
    if arguments.sift:
        mode = getattr(pycolmap.CameraMode, arguments.cameras.upper())
        pycolmap.extract_features(database, images, camera_mode=mode)
        pycolmap.match_exhaustive(database)
        return
    summary = detect_collection(
        make_extractor(arguments), images, features, find_rotations=arguments.find_rotations
    )
    if summary.failed:
        raise SystemExit(f"{summary.failed} images could not be read")
    options = {"camera_mode": arguments.cameras, "neighbours": arguments.neighbours}
    options["following"] = arguments.next
    print(match_collection(features, database, images=images, **options).summary)


def parse(words: list[str] | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path, help="a folder of photographs, or a video")
    parser.add_argument("output", type=Path, help="a folder")
    parser.add_argument("--descriptor", choices=["compact", "invariant"], default="compact")
    parser.add_argument("--weights", help="default: refined, or default for invariant")
    parser.add_argument("--top-k", type=int, default=3072)
    parser.add_argument("--cameras", choices=["single", "per_image"], default="single")
    parser.add_argument("--disk-weights", help="describe with DISK, and not with compact")
    parser.add_argument("--find-rotations", action="store_true", help="as for `boness-st detect`")
    parser.add_argument("--neighbours", type=int, help="as for `boness-st match`")
    parser.add_argument("--next", type=int, help=f"likewise; for a video, {FOLLOWING}")
    parser.add_argument("--sift", action="store_true", help="use COLMAP's own features, to compare")
    return parser.parse_args(words)


def main(arguments: argparse.Namespace) -> None:
    output, database = arguments.output, arguments.output / "database.db"
    if not arguments.images.is_dir():
        arguments.images = write_frames(arguments.images, output / "frames")
        arguments.next = arguments.next or FOLLOWING
    source, copies = arguments.images.resolve(), output.resolve() / "images"
    if source.is_relative_to(copies) or copies.is_relative_to(source):
        raise SystemExit(f"{copies} would mix with the photographs: choose another output")
    (output / "model").mkdir(parents=True, exist_ok=True)
    pycolmap.logging.minloglevel = 2
    fill_database(arguments, database)
    with TemporaryDirectory(dir=output) as folder:  # the mapper changes the file that it opens
        copy, options = shutil.copy(database, folder), {"mapper": FIRST_PAIR}
        models = pycolmap.incremental_mapping(copy, arguments.images, folder, options)
    if not models:
        raise SystemExit("COLMAP could not reconstruct anything")
    model = max(models.values(), key=lambda model: model.num_reg_images())
    align_tracks(model, arguments.images)
    adjust(model)
    model.write(output / "model")
    undistort(arguments.images, output)
    print(f"{model.num_reg_images()} of {len(name_images(arguments.images))} images registered")
    print(
        f"{model.num_points3D()} points, mean track length {model.compute_mean_track_length():.2f}"
    )
    print(f"mean reprojection error {model.compute_mean_reprojection_error():.3f} px")


if __name__ == "__main__":
    main(parse())
