"""One photograph's pose in a model, by COLMAP's estimator."""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy import ndarray

from ..._support.extras import require

if TYPE_CHECKING:
    from pycolmap import Camera, Reconstruction, Rigid3d

MIN_INLIERS = 30
MAX_ERROR, CAUCHY_SCALE = 4, 0.3
"""In RANSAC and in the refinement, in pixels of the size that was detected on."""
SAME_FOCAL = 0.1


class Registration(NamedTuple):
    pose: "Rigid3d | None" = None
    inliers: int = 0
    why_not: str = ""


def register(
    model: "Reconstruction",
    photo: Path,
    keypoints: ndarray,
    matches: dict[str, ndarray],
    pixel: float = 1,
) -> Registration:
    """From keypoints in COLMAP's coordinates, and (M, 2) matches to each of the model's images."""
    pycolmap, seen = require("pycolmap", "colmap"), set()
    for name, indices in matches.items():
        image = model.find_image_with_name(name)
        assert image
        points = ((row, image.point2D(column)) for row, column in indices.tolist())
        seen |= {(row, point.point3D_id) for row, point in points if point.has_point3D()}
    if len(seen) < MIN_INLIERS:
        return Registration(why_not=f"only {len(seen)} of its keypoints match points of the model")
    rows, numbers = map(list, zip(*sorted(seen), strict=True))
    world = np.array([model.point3D(number).xyz for number in numbers])

    guess = pycolmap.infer_camera_from_image(photo)
    known = _shared_camera(model, guess)
    ransac = {"max_error": MAX_ERROR * pixel, "random_seed": 0}
    refinement = dict.fromkeys(("refine_focal_length", "refine_extra_params"), known is None)
    found = pycolmap.estimate_and_refine_absolute_pose(
        keypoints[rows],
        world,
        known or guess,
        {"estimate_focal_length": known is None, "ransac": ransac},
        refinement | {"loss_function_scale": CAUCHY_SCALE * pixel},
    )
    inliers = len(set(np.array(rows)[found["inlier_mask"]])) if found else 0
    if inliers < MIN_INLIERS:
        why = f"only {inliers} of its {len(seen)} matches to the model agree on a pose"
        return Registration(why_not=why)
    return Registration(found["cam_from_world"], inliers)


def _shared_camera(model: "Reconstruction", guess: "Camera") -> "Camera | None":
    """The one camera that several of the model's images share, of this size and EXIF."""
    users = Counter(model.image(number).camera_id for number in model.reg_image_ids())
    fitting = [
        camera
        for camera in (model.camera(number) for number, count in users.items() if count > 1)
        if (camera.width, camera.height) == (guess.width, guess.height)
    ]
    if guess.has_prior_focal_length:
        focal = guess.mean_focal_length()
        fitting = [x for x in fitting if abs(focal / x.mean_focal_length() - 1) < SAME_FOCAL]
    return fitting[0] if len(fitting) == 1 else None
