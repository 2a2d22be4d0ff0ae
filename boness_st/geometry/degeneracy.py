"""Degeneracy tests: whether a homography, or a pure rotation, explains (M, 2) matches."""

import numpy as np
from numpy import ndarray

from .projective import Size, nearest, rays, rotation_between, transfer, transfer_errors

NEIGHBOURS = 9
MIN_PARALLAX = 1.25
"""A smaller residual, in pixels of the image that was matched, is no parallax."""
MAX_NOISE = 2.5
"""A larger median residual is no noise, though among few matches it scatters as noise does."""
MIN_PARALLAX_SHARE = 0.05
"""Noise and blur give fewer matches a parallax than this, and nearly every real baseline more."""
FOCAL_LENGTHS = np.geomspace(0.3, 4, 48)
"""Tried for an unknown camera, in units of its image's longer side."""
MIN_ROTATION_GAIN = 0.5
"""A rotation must leave at most this share of a translation's error, as it has a parameter more."""


def centred_camera(size: Size, focal: float) -> ndarray:
    return np.array([[focal, 0, (size[0] - 1) / 2], [0, focal, (size[1] - 1) / 2], [0, 0, 1]])


def of_neighbours(values: ndarray, points: ndarray, rows: ndarray | slice = slice(None)) -> ndarray:
    """For these rows of (M, 2) points, the values at their nine nearest, themselves included."""
    return values[nearest(points, points[rows], min(NEIGHBOURS, len(points)))]


def shared_residuals(residuals: ndarray, points: ndarray) -> tuple[ndarray, ndarray]:
    """(M,) the length of the median of each point's neighbours' (M, D) residuals; their scatter.

    Noise differs from match to match, and parallax does not.
    """
    around = of_neighbours(residuals, points)
    shared = np.median(around, 1)
    scatter = np.median(np.linalg.norm(around - shared[:, None], axis=2), 1)
    return np.linalg.norm(shared, axis=1), scatter


def explains(homography: ndarray, points0: ndarray, points1: ndarray, pixel: float) -> bool:
    """Whether few matches show parallax: a shared residual that is large, and twice its scatter."""
    if not np.median(transfer_errors(homography, points0, points1)) < MAX_NOISE * pixel:
        return False
    shared, scatter = shared_residuals(transfer(homography, points0) - points1, points0)
    scatter = np.maximum(scatter, np.median(scatter))  # nine neighbours often underestimate it
    explained = shared <= np.maximum(MIN_PARALLAX * pixel, 2 * scatter)
    return bool(explained.mean() > 1 - MIN_PARALLAX_SHARE)


def fit_rotation(points0: ndarray, points1: ndarray, cameras: ndarray) -> tuple[ndarray, ndarray]:
    """The best pure rotation, and its homography."""
    rotation = rotation_between(rays(points0, cameras[0]), rays(points1, cameras[1]))
    return rotation, cameras[1] @ rotation @ np.linalg.inv(cameras[0])


def is_uncalibrated_rotation(
    plane: ndarray,
    points0: ndarray,
    points1: ndarray,
    pixel: float,
    size0: Size | None,
    size1: Size | None,
) -> bool:
    """Whether a rotation at an ordinary focal length explains the matches of a homography."""
    if explains(np.eye(3), points0, points1, pixel):
        return True
    if size0 is None or size1 is None:
        return False
    some, centres = points0[:: len(points0) // 200 + 1], (np.array([size0, size1]) - 1) / 2
    without_noise = some, transfer(plane, some)

    def homography(focal: float) -> ndarray:
        cameras = np.array([centred_camera(size, focal * max(size0)) for size in (size0, size1)])
        return fit_rotation(*without_noise, cameras)[1]

    def error(matrix: ndarray) -> float:
        return float(transfer_errors(matrix, *without_noise).mean())

    # Through a very long lens, a rotation looks like a translation along a flat scene.
    best, shift = min(map(homography, FOCAL_LENGTHS), key=error), homography(1000)
    only_rolls = np.linalg.norm(transfer(shift, centres[:1]) - centres[1]) < MIN_PARALLAX * pixel
    is_better = only_rolls or error(best) < MIN_ROTATION_GAIN * error(shift)
    return bool(is_better and explains(best, points0, points1, pixel))
