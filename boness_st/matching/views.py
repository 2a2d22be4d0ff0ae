"""An image's features in the frame in which they were found: as it stands, or turned and scaled."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy import ndarray
from torch import Tensor

from ..image import Raster
from .projective import resizing

Extract = Callable[[Raster], tuple[Any, Tensor]]
"""Gives an image's (N, 2) keypoints and (N, D) descriptors."""


@dataclass(frozen=True, eq=False)
class View:
    keypoints: ndarray  # (N, 2) in the frame
    descriptors: Tensor
    size: Any = None  # the image's own (width, height), if it is known
    raster: Raster | None = None  # the frame's pixels, if they are at hand
    to_own: ndarray = field(default_factory=lambda: np.eye(3))  # from the frame to the image

    @property
    def pixel(self) -> float:
        """The side of the frame's pixels, in the image's own."""
        return math.sqrt(abs(np.linalg.det(self.to_own)))


def view_of(raster: Raster, extract: Extract, side: int | None = None, angle: float = 0.0) -> View:
    """The image with its longer side at `side`, and then turned clockwise by `angle` degrees."""
    framed, to_frame = _resized(raster, side or max(raster.size))
    if angle % 360:
        framed, turn = _turned(framed, angle)
        to_frame = turn @ to_frame
    keypoints, descriptors = extract(framed)
    keypoints = np.asarray(keypoints.cpu() if isinstance(keypoints, Tensor) else keypoints, float)
    return View(keypoints, descriptors, raster.size, framed, np.linalg.inv(to_frame))


def _resized(raster: Raster, side: int) -> tuple[Raster, ndarray]:
    import cv2

    if side == max(raster.size):
        return raster, np.eye(3)
    resized = raster.shrunk(side)
    if side > max(raster.size):
        zoom = side / max(raster.size)
        size = [round(zoom * length) for length in raster.size]
        pixels = cv2.resize(_pixels(raster), size, interpolation=cv2.INTER_CUBIC)
        resized = Raster(np.atleast_3d(pixels), 0, 1)
    if raster.missing is not None:
        share = cv2.resize(
            raster.missing * np.uint8(255), resized.size, interpolation=cv2.INTER_AREA
        )
        resized = Raster(resized.pixels, 0, 1, missing=share > 0)
    return resized, resizing(raster.size, resized.size)


def _turned(raster: Raster, angle: float) -> tuple[Raster, ndarray]:
    """On a canvas that holds all of it. The corners of that count as missing."""
    import cv2

    cos, sin = np.round([math.cos(math.radians(angle)), math.sin(math.radians(angle))], 12)
    rotation, span = np.array([[cos, -sin], [sin, cos]]), np.subtract(raster.size, 1)
    canvas = np.ceil(np.abs(rotation) @ span)
    turn = np.vstack([np.column_stack([rotation, (canvas - rotation @ span) / 2]), [0, 0, 1]])
    size = (canvas + 1).astype(int).tolist()
    pixels = cv2.warpAffine(
        _pixels(raster), turn[:2], size, None, cv2.INTER_CUBIC, cv2.BORDER_REPLICATE
    )
    present = np.ones(raster.size[::-1], bool) if raster.missing is None else ~raster.missing
    missing = cv2.warpAffine(present.astype(np.uint8), turn[:2], size, None, cv2.INTER_NEAREST) == 0
    return Raster(np.atleast_3d(pixels), 0, 1, missing=missing if missing.any() else None), turn


def _pixels(raster: Raster) -> ndarray:
    return raster.window().permute(1, 2, 0).contiguous().numpy()
