"""The cameras that a user gives, checked."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike

from .degeneracy import Size
from .lenses import Lens, checked_lens

Intrinsics = ArrayLike | tuple[ArrayLike, ArrayLike]
Distortion = ArrayLike | tuple[ArrayLike | None, ArrayLike | None]

MAX_FOCAL_LENGTHS = 30
"""No pinhole camera's image is this many focal lengths wide."""
MAX_ENTRY = 1e8
"""In pixels. A space telescope's focal length is a few million."""


@dataclass(frozen=True, eq=False)
class Calibration:
    """As the user gave it: each field is one value for both images, or a pair."""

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
                "an essential matrix, or distortion, needs 3x3 camera matrices: "
                "intrinsics=K for both images, or intrinsics=(K0, K1)"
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
