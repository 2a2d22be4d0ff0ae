"""Check the cameras that a user gives."""

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike

Intrinsics = tuple[ArrayLike, ArrayLike]

MAX_FOCAL_LENGTHS = 30
"""No pinhole camera's image is this many focal lengths wide."""


def checked_cameras(intrinsics: Intrinsics | None, extents: ArrayLike) -> ndarray:
    """(2, 3, 3) camera matrices, for images whose coordinates reach `extents`."""
    given = [np.asarray(k, float) for k in (() if intrinsics is None else intrinsics)]
    if [k.shape for k in given] != [(3, 3)] * 2:
        raise ValueError("an essential matrix needs both 3x3 camera matrices: intrinsics=(K0, K1)")
    cameras = np.array(given)
    focal_lengths = cameras[:, [0, 1], [0, 1]].min(1)
    if not np.isfinite(cameras).all() or (focal_lengths <= 0).any():
        raise ValueError("the intrinsics must be finite, with positive focal lengths")
    if not np.allclose(cameras[:, 2], [0, 0, 1]):
        raise ValueError("the last row of the intrinsics must be 0 0 1: are they transposed?")
    if (focal_lengths * MAX_FOCAL_LENGTHS < extents).any():
        raise ValueError(
            f"the intrinsics must be in pixels, but a focal length is {focal_lengths.min():g}. If "
            "they are normalised, multiply their first two rows by the width and by the height"
        )
    return cameras
