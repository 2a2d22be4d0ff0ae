"""The cameras that a user gives, checked, and their lenses, by OpenCV's models."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike

from .._support.messages import argument
from .projective import Size, homogeneous, rays

COEFFICIENTS = {False: (4, 5, 8, 12, 14), True: (4,)}
"""How many the standard model takes, and the fisheye model."""
MAX_ROUND_TRIP = 1e-5
"""In camera coordinates. A point that comes back further off lies outside the model's range."""
MAX_ITERATIONS = 100
TOLERANCE = 1e-9
MAX_RAY = 12
"""In camera coordinates: 85° off the axis. Beyond it, a pinhole image is of no use."""
MAX_MAGNIFICATION = 1.25
"""No lens's coefficients move points by more than this factor, halfway to the image's edge."""

Intrinsics = ArrayLike | tuple[ArrayLike, ArrayLike]
Distortion = ArrayLike | tuple[ArrayLike | None, ArrayLike | None]

MAX_FOCAL_LENGTHS = 30
"""No pinhole camera's image is this many focal lengths wide."""
MAX_ENTRY = 1e8
"""In pixels. A space telescope's focal length is a few million."""
MIN_PLAUSIBLE_FOCAL = 0.2
"""Over the longer side: a view of 136°. Shorter ones are more often millimetres."""
MIN_RESIZE, SAME_RESIZE = 1.2, 1.1
"""A principal point is that of another size if it is off the centre by more than the first factor,
and in x and y by factors that differ by less than the second."""


def is_plausible(camera: ndarray, size: Size) -> bool:
    """False if a camera matrix looks like millimetres, or like that of another image size."""
    x, y = (2 * camera[:2, 2] + 1) / size
    is_resized = min(x, y) > 0 and max(x, 1 / x) > MIN_RESIZE and max(x / y, y / x) < SAME_RESIZE
    return bool(camera[0, 0] > MIN_PLAUSIBLE_FOCAL * max(size) and not is_resized)


@dataclass(frozen=True, eq=False)
class Lens:
    camera: ndarray  # (3, 3)
    coefficients: ndarray
    fisheye: bool

    def undistort(self, points: ndarray) -> ndarray:
        """(M, 2) pixels as a pinhole camera of the same matrix shows them; NaN where it cannot."""
        import cv2

        if not len(points):
            return points
        seen, unit = np.ascontiguousarray(rays(points, self.camera)[:, None, :2]), np.eye(3)
        if self.fisheye:
            stop = cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, MAX_ITERATIONS, TOLERANCE
            ideal = cv2.fisheye.undistortPoints(seen, unit, self.coefficients, criteria=stop)
            again = cv2.fisheye.distortPoints(ideal, unit, self.coefficients)
        else:
            ideal, again = _invert(seen, self.coefficients)
        valid = np.abs(again - seen).max(2) < MAX_ROUND_TRIP
        valid &= np.linalg.norm(ideal, axis=2) < MAX_RAY
        return np.where(valid, (homogeneous(ideal[:, 0]) @ self.camera.T)[:, :2], np.nan)


def _invert(seen: ndarray, coefficients: ndarray) -> tuple[ndarray, ndarray]:
    """(M, 1, 2) undistorted rays by Newton's method, and those distorted again.

    OpenCV 4's own fixed-point iteration diverges on a strong pincushion.
    """
    import cv2

    ideal, zero = seen.copy(), np.zeros(3)
    for _ in range(MAX_ITERATIONS):
        directions = homogeneous(ideal[:, 0])
        again, slopes = cv2.projectPoints(directions, zero, zero, np.eye(3), coefficients)
        jacobians, misses = slopes[:, 3:5].reshape(-1, 2, 2), (seen - again)[:, 0]
        # Beyond a fold of the model, the Jacobian has a negative eigenvalue, and no inverse counts.
        unfolded = (np.linalg.det(jacobians) > 0) & (jacobians.trace(axis1=1, axis2=2) > 0)
        moves = unfolded & (np.abs(misses).max(1) > TOLERANCE)
        if not moves.any():
            break
        ideal[moves, 0] += np.linalg.solve(jacobians[moves], misses[moves, :, None])[..., 0]
    return ideal, again


def checked_lens(camera: ndarray, distortion: object, fisheye: bool, size: Size) -> Lens | None:
    """The lens of an image of `size`. None is no distortion, which a fisheye never has."""
    if distortion is None and not fisheye:
        return None
    try:
        coefficients = np.array(np.zeros(4) if distortion is None else distortion, float).squeeze()
    except (TypeError, ValueError):
        raise ValueError(f"distortion must be OpenCV's coefficients, not {distortion!r}") from None
    if coefficients.ndim != 1 or len(coefficients) not in COEFFICIENTS[fisheye]:
        usual = "4, 5, 8, 12 or 14 coefficients, k1 k2 p1 p2 first"
        wanted = "4 coefficients, k1 to k4" if fisheye else usual
        raise ValueError(f"distortion takes {wanted}, not {coefficients.size}")
    if not np.isfinite(coefficients).all():
        raise ValueError("the distortion coefficients hold NaN or infinity")
    lens, centre = Lens(camera, coefficients, fisheye), camera[:2, 2]
    offsets = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]) * min(size) / 6
    ideal = Lens(camera, np.zeros(4), fisheye).undistort(centre + offsets)
    factors = np.linalg.norm(lens.undistort(centre + offsets) - centre, axis=1)
    factors /= np.linalg.norm(ideal - centre, axis=1)
    if not (np.abs(np.log(factors)) < np.log(MAX_MAGNIFICATION)).all():
        raise ValueError(
            f"the distortion {coefficients.tolist()} cannot be right for these intrinsics: it "
            "folds or stretches the middle of the image. Check their order, and fisheye="
        )
    return lens


@dataclass(frozen=True, eq=False)
class Calibration:
    """The cameras as the user gave them: each field is one value for both images, or a pair."""

    intrinsics: Intrinsics | None = None
    distortion: Distortion | None = None
    fisheye: bool | tuple[bool, bool] = False

    def cameras(self, sizes: list[Size], *, required: bool) -> ndarray | None:
        """(2, 3, 3) camera matrices for images of these sizes, if there are any."""
        if self.intrinsics is None and not required:
            return None
        given: Any = () if self.intrinsics is None else self.intrinsics
        matrices = [np.asarray(k, float) for k in given]
        if [k.shape for k in matrices] == [(3,)] * 3:
            matrices = [np.array(matrices)] * 2
        if [k.shape for k in matrices] != [(3, 3)] * 2:
            raise ValueError(
                f"an essential matrix, or distortion, needs {argument('intrinsics')}: one 3x3 "
                "camera matrix for both images, or a pair"
            )
        cameras = np.array(matrices)
        focal_lengths = cameras[:, [0, 1], [0, 1]].min(1)
        if not np.isfinite(cameras).all() or (focal_lengths <= 0).any():
            raise ValueError("the intrinsics must be finite, with positive focal lengths")
        if not np.allclose(cameras[:, 2], [0, 0, 1]):
            raise ValueError("the last row of the intrinsics must be 0 0 1: are they transposed?")
        if (focal_lengths * MAX_FOCAL_LENGTHS < np.max(sizes, 1)).any():
            raise ValueError(
                f"the intrinsics must be in pixels, but a focal length is {focal_lengths.min():g}. "
                "If they are normalised, multiply their first two rows by the width and the height"
            )
        if (largest := np.abs(cameras).max()) > MAX_ENTRY:
            raise ValueError(f"the intrinsics must be in pixels, but one of them is {largest:g}")
        return cameras

    def lenses(self, sizes: list[Size]) -> tuple[Lens | None, Lens | None]:
        fisheye = for_each_image(self.fisheye)
        if not all(isinstance(flag, bool | np.bool_) for flag in fisheye):
            raise TypeError(f"fisheye must be True or False, or a pair, not {self.fisheye!r}")
        if self.distortion is None and not any(fisheye):
            return None, None
        cameras, given = self.cameras(sizes, required=True), self.distortion
        assert cameras is not None
        both = for_each_image(list(given) if isinstance(given, ndarray) and given.ndim else given)
        both = (given, given) if np.isscalar(both[0]) else both  # two numbers are no pair of lenses
        first, second = map(checked_lens, cameras, both, map(bool, fisheye), sizes)
        return first, second


def for_each_image(value: Any) -> tuple[Any, Any]:
    """A tuple or list of two as it is; anything else twice."""
    is_pair = isinstance(value, tuple | list) and len(value) == 2
    return (value[0], value[1]) if is_pair else (value, value)
