"""An image to match, and resized or warped copies of it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from numpy import ndarray
from torch import Tensor

from ..geometry.projective import resizing
from ..image import Raster
from .view import View

Extract = Callable[..., tuple[Tensor | ndarray, Tensor]]
"""From a `Raster`, and by name `detect`'s options, to keypoints and descriptors."""


@dataclass(frozen=True, eq=False)
class WorkingCopy:
    """An image as the user gave it, or a copy that knows its map to that `original`."""

    raster: Raster
    mask: ndarray | None = None  # (H, W) booleans; False excludes
    min_distance: float = 0.0  # between keypoints, in pixels of `raster`
    to_image: ndarray = field(default_factory=lambda: np.eye(3))
    original: "WorkingCopy | None" = None

    @property
    def side(self) -> int:
        return max(self.raster.size)

    def view(self, extract: Extract, **options: object) -> View:
        """Its features."""
        options |= {} if self.mask is None else {"mask": self.mask}
        options |= {"min_distance": self.min_distance} if self.min_distance else {}
        points, descriptors = extract(self.raster, **options)
        points = np.asarray(points.cpu() if isinstance(points, Tensor) else points, float)
        image = self.original or self
        return View(points, descriptors, image.raster.size, self.raster, self.to_image, image.mask)

    def resized(self, side: int) -> "WorkingCopy":
        """With its longer side at `side`."""
        import cv2

        old = self.raster
        if side == max(old.size):
            return self
        new = old.shrunk(side)
        if side > max(old.size):
            size = [round(side / max(old.size) * length) for length in old.size]
            new = Raster(
                np.atleast_3d(cv2.resize(_pixels(old), size, interpolation=cv2.INTER_CUBIC)), 0, 1
            )

        def spread(marked: ndarray) -> ndarray:
            return cv2.resize(marked * np.uint8(255), new.size, interpolation=cv2.INTER_AREA) > 0

        return WorkingCopy(
            new if old.missing is None else replace(new, missing=spread(old.missing)),
            None if self.mask is None else ~spread(~self.mask),
            self.min_distance * side / self.side,
            self.to_image @ resizing(new.size, old.size),
            self.original or self,
        )

    def shrunk(self, side: int) -> "WorkingCopy":
        """With its longer side at most `side`."""
        return self.resized(min(self.side, side))

    def rotated(self, angle: float) -> "WorkingCopy":
        """Clockwise by `angle` degrees."""
        cos, sin = np.round([math.cos(math.radians(angle)), math.sin(math.radians(angle))], 12)
        return self.warped(np.array([[cos, -sin], [sin, cos]])) if angle % 360 else self

    def warped(self, linear: ndarray) -> "WorkingCopy":
        """By a 2x2 map, on a canvas that holds all of it. The rest is nodata."""
        import cv2

        old, span = self.raster, np.subtract(self.raster.size, 1)
        canvas = np.ceil(np.abs(linear) @ span)
        warp = np.vstack([np.column_stack([linear, (canvas - linear @ span) / 2]), [0, 0, 1]])
        size = (canvas + 1).astype(int).tolist()
        pixels = cv2.warpAffine(
            _pixels(old), warp[:2], size, None, cv2.INTER_CUBIC, cv2.BORDER_REPLICATE
        )

        def follow(marked: ndarray) -> ndarray:
            return (
                cv2.warpAffine(marked.astype(np.uint8), warp[:2], size, None, cv2.INTER_NEAREST) > 0
            )

        nodata = ~follow(np.ones(old.size[::-1], bool) if old.missing is None else ~old.missing)
        return WorkingCopy(
            Raster(np.atleast_3d(pixels), 0, 1, missing=nodata if nodata.any() else None),
            None if self.mask is None else follow(self.mask),
            self.min_distance,
            self.to_image @ np.linalg.inv(warp),
            self.original or self,
        )


def _pixels(raster: Raster) -> ndarray:
    return raster.window().permute(1, 2, 0).contiguous().numpy()
