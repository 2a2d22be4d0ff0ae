"""New photographs to their poses in a COLMAP model. Needs the extras `hdf5` and `colmap`.

Each line of the output is `name qw qx qy qz tx ty tz`, from the world to the camera, as in hloc.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import h5py
import numpy as np
from PIL import Image

from boness_st import Extractor
from boness_st.collection import detect_collection, match_collection, name_images, open_features
from boness_st.image import load_image

# isort: split
import pycolmap  # after us, and so after Pillow, whose PNG writer would crash otherwise

TO_COLMAP = 0.5  # its pixel centres are at 0.5
NEIGHBOURS = 20
MIN_INLIERS = 30
MAX_MOVE = 16  # pixels, by which aligning the tracks may have moved a keypoint
MAX_ERROR = 4  # pixels, in RANSAC
CAUCHY_SCALE = 0.3  # pixels, in the refinement


class Found(NamedTuple):
    pose: pycolmap.Rigid3d | str  # or why there is none
    inliers: int = 0


def estimate_pose(
    model: pycolmap.Reconstruction,
    path: Path,
    keypoints: np.ndarray,
    matches: dict[str, np.ndarray],
) -> Found:
    """From keypoints in COLMAP's coordinates, and (M, 2) matches to each of the model's images."""
    seen = set()
    for name, indices in matches.items():
        image = model.find_image_with_name(name)
        points = ((row, image.point2D(column)) for row, column in indices.tolist())
        seen |= {(row, point.point3D_id) for row, point in points if point.has_point3D()}
    if len(seen) < MIN_INLIERS:
        return Found(f"only {len(seen)} of its keypoints match points of the model")
    rows, points = zip(*sorted(seen), strict=True)
    world = np.array([model.point3D(number).xyz for number in points])

    # A model from one camera lends it to photographs of that size, unless their EXIF has another.
    camera, (known, *others) = pycolmap.infer_camera_from_image(path), model.cameras.values()
    same = not others and (known.width, known.height) == (camera.width, camera.height)
    if camera.has_prior_focal_length:
        same &= abs(camera.mean_focal_length() / known.mean_focal_length() - 1) < 0.1
    found = pycolmap.estimate_and_refine_absolute_pose(
        keypoints[list(rows)],
        world,
        known if same else camera,
        {"estimate_focal_length": not same, "ransac": {"max_error": MAX_ERROR, "random_seed": 0}},
        {
            "refine_focal_length": not same,
            "refine_extra_params": not same,
            "loss_function_scale": CAUCHY_SCALE,
        },
    )
    inliers = len(set(np.array(rows)[found["inlier_mask"]])) if found else 0
    if inliers < MIN_INLIERS:
        return Found(f"only {inliers} of its {len(seen)} matches to the model agree on a pose")
    return Found(found["cam_from_world"], inliers)


def read_matches(group: h5py.Group, model: pycolmap.Reconstruction) -> dict[str, np.ndarray]:
    """One photograph's (M, 2) matches in hloc's file, by the model's image."""
    matches = {}
    for image in map(model.image, model.reg_image_ids()):
        if pair := group.get(image.name.replace("/", "-")):
            partners = pair["matches0"][()]
            rows = np.flatnonzero(partners >= 0)
            matches[image.name] = np.column_stack([rows, partners[rows]])
    return matches


def check_features(model: pycolmap.Reconstruction, features: Path) -> None:
    """Matches to other keypoints than the model's would give wrong points."""
    with open_features(features) as file:
        for image in map(model.image, model.reg_image_ids()):
            theirs = np.reshape([point.xy for point in image.points2D], (-1, 2))
            ours = file.keypoints(image.name) if image.name in file.sources else np.zeros((0, 2))
            if ours.shape != theirs.shape or not np.allclose(
                ours + TO_COLMAP, theirs, atol=MAX_MOVE
            ):
                raise SystemExit(f"the model was not made from {features}: {image.name} differs")


def find_poses(
    model: pycolmap.Reconstruction, features: Path, photos: dict[str, Path], extractor: Extractor
) -> Iterator[tuple[str, Found]]:
    queries = {f"query#{number}": name for number, name in enumerate(photos)}  # unlike the map's
    with TemporaryDirectory() as folder:
        detected, matched = Path(folder, "queries.h5"), Path(folder, "matches.h5")
        paths = {query: photos[name] for query, name in queries.items()}
        if not detect_collection(extractor, paths, detected).detected:
            raise SystemExit("none of the photographs can be read")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* no verified pair")  # each gets its reason below
            match_collection(detected, matched, map_features=features, neighbours=NEIGHBOURS)
        with open_features(detected) as found, h5py.File(matched) as file:
            for query, name in queries.items():
                if query in found.sources:
                    keypoints, matches = found.keypoints(query), read_matches(file[query], model)
                    yield name, estimate_pose(model, photos[name], keypoints + TO_COLMAP, matches)
                else:
                    yield name, Found("it cannot be read")


def localize(
    model: pycolmap.Reconstruction, features: Path, photos: dict[str, Path], extractor: Extractor
) -> Iterator[tuple[str, pycolmap.Rigid3d | str]]:
    """Each photograph's name, and its pose or why it has none."""
    check_features(model, features)
    found = dict(find_poses(model, features, photos, extractor))
    # A mirrored photograph of a symmetric building has a pose too, but fits better flipped back.
    with TemporaryDirectory() as folder:
        mirrored = {}
        for name in (name for name in photos if found[name].inliers):
            mirrored[name] = Path(folder, f"{len(mirrored)}.jpg")
            pixels = (255 * load_image(photos[name]).window()).byte().permute(1, 2, 0).squeeze(2)
            Image.fromarray(pixels.flip(1).numpy()).save(mirrored[name], quality=95)
        rivals = dict(find_poses(model, features, mirrored, extractor)) if mirrored else {}
    for name, (pose, inliers) in found.items():
        yield name, "it is mirrored" if inliers and rivals[name].inliers > inliers else pose


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, help="the folder of a COLMAP model")
    parser.add_argument("features", type=Path, help="the feature file that it was made from")
    parser.add_argument("photos", type=Path, nargs="+", help="new photographs, or folders")
    parser.add_argument("--output", type=Path, default=Path("poses.txt"))
    parser.add_argument("--descriptor", default="compact", help="as for the model")
    parser.add_argument("--weights", help="as for the model")
    parser.add_argument("--disk-weights", help="as for the model")
    parser.add_argument("--top-k", type=int, default=3072)
    arguments = parser.parse_args()
    pycolmap.logging.minloglevel = 2
    descriptor = "disk" if arguments.disk_weights else arguments.descriptor
    weights = arguments.weights or ("default" if descriptor == "invariant" else "refined")
    extractor = Extractor(
        descriptor, arguments.disk_weights, weights=weights, top_k=arguments.top_k
    )
    model, photos = pycolmap.Reconstruction(arguments.model), name_images(arguments.photos)
    lines = []
    for name, pose in localize(model, arguments.features, photos, extractor):
        if isinstance(pose, str):
            print(f"{name} has no pose: {pose}")
        else:
            x, y, z, w = pose.rotation.quat
            lines.append(" ".join(map(str, [name, w, x, y, z, *pose.translation])) + "\n")
    arguments.output.write_text("".join(lines), "utf-8")
    print(f"{len(lines)} of {len(photos)} poses are in {arguments.output}")


if __name__ == "__main__":
    main()
