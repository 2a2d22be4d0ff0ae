"""The part of an image that a network sees, and where in it keypoints may lie."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.devices import send
from .._support.ops import resize_points
from .._support.records import replace
from .method.selection import MIN_SCORE, Points
from .pyramid import FACTOR
from .tiles import Tile


class Region(NamedTuple):
    """Whole images, or one `tile` of them; shrunk by `zoom`, and then to a `level`."""

    size: tuple[int, int]  # (width, height) of the images as given
    border: float
    masks: Tensor | None  # (B, H, W) booleans, of that size
    zoom: tuple[float, float] = (1, 1)
    level: int = 0
    tile: Tile | None = None
    reach: int = 0  # a corner this far outside the tile can still affect one inside

    @property
    def scale(self) -> tuple[float, float]:
        """The width and the height of its pixels, in the images as given."""
        return self.zoom[0] * FACTOR**self.level, self.zoom[1] * FACTOR**self.level

    @property
    def pixel(self) -> float:
        return math.sqrt(self.scale[0] * self.scale[1])

    def searched(self, images: Tensor) -> Tensor | None:
        """(H, W) booleans: where to propose corners. None is everywhere."""
        return None if self.tile is None else self.tile.region(images, self.reach)

    def allows(self, points: Points) -> Tensor:
        """Whether each point belongs to the tile, and lies inside the border and on its mask."""
        (x, y), (width, height) = self._in_image(points.keypoints).unbind(-1), self.size
        border = self.border
        keep = (x >= border) & (y >= border) & (x + border <= width - 1)
        keep = keep & (y + border <= height - 1)
        if self.tile is not None:
            keep = keep & self.tile.owns(points.x, points.y)
        if self.masks is not None:
            column = x.round().long().clamp(0, width - 1)
            row = y.round().long().clamp(0, height - 1)
            keep = keep & self.masks.flatten(1).gather(1, row * width + column)
        return keep

    def to_image(self, points: Points, *, rescore: bool) -> Points:
        """In pixels of the images as given. With `rescore`, scores follow the errors' zoom."""
        points = replace(points, keypoints=self._in_image(points.keypoints))
        if self.tile is not None:
            left, top = self.tile.origin
            points = replace(points, x=points.x + left, y=points.y + top)
        if self.scale == (1, 1):
            return points
        factors = _pair(self.scale, points.ranks)
        zoomed = points.scores ** math.sqrt(self.zoom[0] * self.zoom[1])
        return replace(
            points,
            errors=points.errors * self.pixel,
            scores=zoomed.clamp_min(MIN_SCORE) if rescore else points.scores,
            covariances=points.covariances * factors * factors[:, None],
        )

    def _in_image(self, keypoints: Tensor) -> Tensor:
        if self.tile is not None:
            keypoints = keypoints + _pair(self.tile.origin, keypoints)
        if self.scale != (1, 1):
            keypoints = resize_points(keypoints, _pair(self.scale, keypoints))
        return keypoints


def _pair(values: tuple[float, float], like: Tensor) -> Tensor:
    return send(torch.tensor(values, dtype=torch.float32, device="cpu"), like.device)
