"""Working copies of an image, which may be cropped, resized and warped, and their features."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from torch import Tensor

from ..geometry.projective import resizing, translation
from ..image import Raster
from .view import View

BLUR = 0.6
MAX_UNSHRUNK_SIDE, WORKING_SIDE = 2048, 1600
"""An image with a longer side than the first is shrunk to the area of a 4:3 one of the second."""


class Extracted(NamedTuple):
    keypoints: Tensor
    descriptors: Tensor
    angles: Tensor | None = None


Extract = Callable[..., Extracted]
"""A function from a `Raster` and `detect`'s options to its features."""


def working_side(size: tuple[int, int]) -> int:
    """The longer side at which an image is matched, unless the user gives a `max_size`."""
    longer, shorter = max(size), min(size)
    if longer <= MAX_UNSHRUNK_SIDE:
        return longer
    return min(longer, round(WORKING_SIDE * math.sqrt(max(1, 3 / 4 * longer / shorter))))


def smooth_gray(raster: Raster, side: int | None = None) -> ndarray:
    """(H, W) in [0, 1], shrunk to at most this longer `side`, and blurred as alignment needs it."""
    import cv2

    gray = raster.gray()
    if side and side < max(raster.size):
        gray = Raster(gray[..., None], 0, 1).shrunk(side).gray()
    return cv2.GaussianBlur(gray, (5, 5), BLUR, gray)


@dataclass(frozen=True, eq=False)
class WorkingCopy:
    """An image as the user gave it, or a copy that knows its map to that `original`."""

    raster: Raster
    mask: ndarray | None = None  # (H, W) booleans; False excludes
    min_distance: float = 0.0  # between keypoints, in pixels of `raster`
    aligns_at_full_size: bool = False
    to_image: ndarray = field(default_factory=lambda: np.eye(3))
    original: "WorkingCopy | None" = None

    @property
    def side(self) -> int:
        return max(self.raster.size)

    @cached_property
    def gray(self) -> ndarray:
        return smooth_gray(self.raster)

    def view(self, extract: Extract, **options: object) -> View:
        """Extract its features."""
        options |= {} if self.mask is None else {"mask": self.mask}
        options |= {"min_distance": self.min_distance} if self.min_distance else {}
        points, descriptors, angles = extract(self.raster, **options)
        image = self.original or self
        return View(
            points.cpu().double().numpy(),
            descriptors,
            image.raster.size,
            lambda: self.gray,
            self.to_image,
            image.mask,
            focal_length=image.raster.focal_length,
            full_size=(lambda: image.gray) if image.aligns_at_full_size else None,
            angles=None if angles is None else angles.cpu().numpy(),
        )

    def _derived(self, raster: Raster, mask: ndarray | None, to_self: ndarray) -> "WorkingCopy":
        shortest_step = np.linalg.svd(to_self[:2, :2], compute_uv=False)[-1]
        return WorkingCopy(
            raster,
            mask,
            self.min_distance / shortest_step,
            to_image=self.to_image @ to_self,
            original=self.original or self,
        )

    def cropped(self, left: int, top: int, right: int, bottom: int) -> "WorkingCopy":
        """A copy of the pixels from (left, top) up to, but without, (right, bottom)."""
        old, window = self.raster, np.s_[top:bottom, left:right]
        missing = None if old.missing is None else old.missing[window]
        mask = None if self.mask is None else self.mask[window]
        raster = replace(old, pixels=old.pixels[window], missing=missing)
        return self._derived(raster, mask, translation(np.array([left, top])))

    def resized(self, side: int) -> "WorkingCopy":
        """A copy whose longer side is `side`."""
        import cv2

        old = self.raster
        if side == self.side:
            return self
        new = old.shrunk(side)
        if side > self.side:
            size = [round(side / self.side * length) for length in old.size]
            pixels = cv2.resize(_pixels(old), size, interpolation=cv2.INTER_CUBIC)
            new = Raster(np.atleast_3d(pixels), 0, 1)

        def spread(marked: ndarray) -> ndarray:
            return cv2.resize(marked * np.uint8(255), new.size, interpolation=cv2.INTER_AREA) > 0

        return self._derived(
            new if old.missing is None else replace(new, missing=spread(old.missing)),
            None if self.mask is None else ~spread(~self.mask),
            resizing(new.size, old.size),
        )

    def shrunk(self, side: int) -> "WorkingCopy":
        """A copy whose longer side is at most `side`."""
        return self.resized(min(self.side, side))

    def warped(self, linear: ndarray) -> "WorkingCopy":
        """A copy under a 2x2 map, on a canvas that holds all of it. The rest is nodata."""
        import cv2

        if np.array_equal(linear, np.eye(2)):
            return self
        old, span = self.raster, np.subtract(self.raster.size, 1)
        canvas = np.ceil(np.abs(linear) @ span)
        warp = np.vstack([np.column_stack([linear, (canvas - linear @ span) / 2]), [0, 0, 1]])
        apply = partial(cv2.warpAffine, M=warp[:2], dsize=(canvas + 1).astype(int).tolist())
        pixels = apply(_pixels(old), flags=cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE)

        def follow(marked: ndarray) -> ndarray:
            return apply(marked.astype(np.uint8), flags=cv2.INTER_NEAREST) > 0

        nodata = ~follow(np.ones(old.size[::-1], bool) if old.missing is None else ~old.missing)
        return self._derived(
            Raster(np.atleast_3d(pixels), 0, 1, missing=nodata if nodata.any() else None),
            None if self.mask is None else follow(self.mask),
            np.linalg.inv(warp),
        )


def _pixels(raster: Raster) -> ndarray:
    return raster.window().permute(1, 2, 0).contiguous().numpy()
