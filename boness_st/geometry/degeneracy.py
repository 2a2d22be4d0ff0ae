"""Degeneracy tests: whether a homography, or a pure rotation, explains (M, 2) matches."""

import numpy as np
from numpy import ndarray

from .projective import rays, rotation_between, transfer, transfer_errors

Size = tuple[float, float]

MAX_OUTLIER_SHARE = 0.04
MAX_EXTRA_OUTLIERS = 4
FOCAL_LENGTHS = np.geomspace(0.3, 4, 48)
"""Tried for an unknown camera, in units of its image's longer side."""


def centred_camera(size: Size, focal: float) -> ndarray:
    return np.array([[focal, 0, (size[0] - 1) / 2], [0, focal, (size[1] - 1) / 2], [0, 0, 1]])


def distance_from_essential(fundamental: ndarray, size0: Size, size1: Size) -> float:
    """The relative gap between the two singular values, under the best centred cameras.

    It is near 0 for a pair of uncropped photographs, and at most 1.
    """
    first, second = (
        np.array([centred_camera(size, focal * max(size)) for focal in FOCAL_LENGTHS[::2]])
        for size in (size0, size1)
    )
    values = np.linalg.svd(second.swapaxes(1, 2)[:, None] @ fundamental @ first, compute_uv=False)
    return float((1 - values[..., 1] / values[..., 0]).min())


def explains(homography: ndarray, points0: ndarray, points1: ndarray, threshold: float) -> bool:
    """Whether nearly all matches are inliers of the homography."""
    outliers = ~(transfer_errors(homography, points0, points1) < threshold)
    extra = min(MAX_EXTRA_OUTLIERS, len(outliers) // 10)
    return bool(outliers.sum() <= MAX_OUTLIER_SHARE * len(outliers) + extra)


def fit_rotation(points0: ndarray, points1: ndarray, cameras: ndarray) -> tuple[ndarray, ndarray]:
    """The best pure rotation, and its homography."""
    rotation = rotation_between(rays(points0, cameras[0]), rays(points1, cameras[1]))
    return rotation, cameras[1] @ rotation @ np.linalg.inv(cameras[0])


def is_uncalibrated_rotation(
    points0: ndarray, points1: ndarray, threshold: float, size0: Size | None, size1: Size | None
) -> bool:
    """Whether a rotation at an ordinary focal length explains them, and a translation does not."""
    if explains(np.eye(3), points0, points1, threshold):
        return True
    if size0 is None or size1 is None:
        return False
    some = slice(None, None, len(points0) // 100 + 1)
    points0, points1, centres = points0[some], points1[some], (np.array([size0, size1]) - 1) / 2

    def homography(focal: float) -> ndarray:
        cameras = np.array([centred_camera(size, focal * max(size0)) for size in (size0, size1)])
        return fit_rotation(points0, points1, cameras)[1]

    # Through a very long lens, a rotation looks like a translation along a flat scene.
    shift = homography(1000)
    if explains(shift, points0, points1, threshold):
        return bool(np.linalg.norm(transfer(shift, centres[:1]) - centres[1]) < threshold)
    return any(explains(homography(f), points0, points1, threshold) for f in FOCAL_LENGTHS)
