"""Cut a large image into overlapping tiles."""

import math
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.devices import send
from ..image import Raster
from ..networks import STRIDE


class Span(NamedTuple):
    """A tile along one axis: what it reads of the image, and the part of that which it owns."""

    read: slice
    start: int  # from the tile's first pixel
    stop: int

    def owns(self, coordinates: Tensor, slack: int = 0) -> Tensor:
        return (coordinates >= self.start - slack) & (coordinates < self.stop + slack)


class Tile(NamedTuple):
    columns: Span
    rows: Span

    @property
    def origin(self) -> tuple[int, int]:
        """The image's (x, y) of the tile's first pixel."""
        return self.columns.read.start, self.rows.read.start

    def owns(self, x: Tensor, y: Tensor, slack: int = 0) -> Tensor:
        """Whether pixels lie in the part that the tile owns, or within `slack` of it."""
        return self.columns.owns(x, slack) & self.rows.owns(y, slack)

    def region(self, images: Tensor, slack: int) -> Tensor:
        """`owns` for every pixel of the tile's (..., H, W) images."""
        y, x = (torch.arange(length, device=images.device) for length in images.shape[-2:])
        return self.owns(x, y[:, None], slack)


def tiles(size: tuple[int, int], tile_size: int, halo: int) -> list[Tile]:
    """Tiles that own each pixel once, and read `halo` pixels around it."""
    spans = (_spans(length, tile_size, _round_up(halo)) for length in size)
    return [Tile(*both) for both in product(*spans)]


def tiles_with_keypoints(
    raster: Raster, keypoints: Tensor, tile_size: int, halo: int
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """For each tile that owns some of (N, 2) keypoints: which they are, the tile as (1, C, h, w),
    and those keypoints in it as (1, M, 2).
    """
    last, device = torch.tensor(raster.size, device="cpu") - 1, keypoints.device
    x, y = torch.minimum(keypoints.cpu().clamp_min(0), last).T
    for tile in tiles(raster.size, tile_size, halo):
        left, top = tile.origin
        inside = send(tile.owns(x - left, y - top).nonzero()[:, 0], device)
        if len(inside):
            points = keypoints[inside] - send(torch.tensor(tile.origin, device="cpu"), device)
            yield (
                inside,
                raster.window(tile.rows.read, tile.columns.read, device)[None],
                points[None],
            )


def _spans(length: int, tile_size: int, halo: int) -> Iterator[Span]:
    count = 1 if length <= tile_size + 2 * halo else math.ceil(length / tile_size)
    step = _round_up(length / count)
    for start in range(0, length, step):
        first = max(start - halo, 0)
        yield Span(slice(first, start + step + halo), start - first, start + step - first)


def _round_up(length: float) -> int:
    return math.ceil(length / STRIDE) * STRIDE
