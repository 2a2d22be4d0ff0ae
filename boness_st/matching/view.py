"""An image's features, found in a working copy that may be resized and rotated."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..geometry.degeneracy import Size
from ..geometry.projective import resizing
from ..image import Raster

Extract = Callable[[Raster], tuple[Any, Tensor]]
"""Gives an image's (N, 2) keypoints and (N, D) descriptors."""


@dataclass(frozen=True, eq=False)
class View:
    """Matching is done in the working copy's coordinates, and models are fitted in the image's."""

    keypoints: ndarray  # (N, 2) in the working copy
    descriptors: Tensor
    size: Size | None = None  # the image's (width, height), if it is known
    raster: Raster | None = None  # the working copy's pixels, if there are any
    to_image: ndarray = field(default_factory=lambda: np.eye(3))  # from the working copy

    @property
    def pixel(self) -> float:
        """The side of the working copy's pixels, in pixels of the image."""
        return math.sqrt(abs(np.linalg.det(self.to_image)))


def cosines(first: View, second: View, indices: ndarray) -> ndarray:
    """(M,) similarities of the descriptors that (M, 2) matches join."""
    rows, columns = torch.as_tensor(indices, device=first.descriptors.device).T
    joined = first.descriptors[rows].float(), second.descriptors[columns].float()
    return torch.cosine_similarity(*joined).cpu().numpy()


def view_of(raster: Raster, extract: Extract, side: int | None = None, angle: float = 0.0) -> View:
    """The image with its longer side at `side`, and then rotated clockwise by `angle` degrees."""
    working, to_working = _resized(raster, side or max(raster.size))
    if angle % 360:
        working, warp = _rotated(working, angle)
        to_working = warp @ to_working
    keypoints, descriptors = extract(working)
    keypoints = np.asarray(keypoints.cpu() if isinstance(keypoints, Tensor) else keypoints, float)
    return View(keypoints, descriptors, raster.size, working, np.linalg.inv(to_working))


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


def _rotated(raster: Raster, angle: float) -> tuple[Raster, ndarray]:
    """On a canvas that holds all of it. The canvas's corners are nodata."""
    import cv2

    cos, sin = np.round([math.cos(math.radians(angle)), math.sin(math.radians(angle))], 12)
    rotation, span = np.array([[cos, -sin], [sin, cos]]), np.subtract(raster.size, 1)
    canvas = np.ceil(np.abs(rotation) @ span)
    warp = np.vstack([np.column_stack([rotation, (canvas - rotation @ span) / 2]), [0, 0, 1]])
    size = (canvas + 1).astype(int).tolist()
    pixels = cv2.warpAffine(
        _pixels(raster), warp[:2], size, None, cv2.INTER_CUBIC, cv2.BORDER_REPLICATE
    )
    present = np.ones(raster.size[::-1], bool) if raster.missing is None else ~raster.missing
    missing = cv2.warpAffine(present.astype(np.uint8), warp[:2], size, None, cv2.INTER_NEAREST) == 0
    return Raster(np.atleast_3d(pixels), 0, 1, missing=missing if missing.any() else None), warp


def _pixels(raster: Raster) -> ndarray:
    return raster.window().permute(1, 2, 0).contiguous().numpy()
