"""Cut a large image into overlapping tiles."""

import math
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

from torch import Tensor

from .networks import STRIDE


class Span(NamedTuple):
    """A tile along one axis: what it reads of the image, and the part of that which it owns."""

    read: slice
    start: int  # from the tile's first pixel
    stop: int
    whole: bool  # it is the only one

    def holds(self, coordinates: Tensor, slack: int = 0) -> Tensor:
        return (coordinates >= self.start - slack) & (coordinates < self.stop + slack)


def tiles(size: tuple[int, int], tile_size: int, halo: int) -> Iterator[tuple[Span, Span]]:
    """(columns, rows) of tiles that own each pixel once, and read `halo` pixels around it."""
    return product(*(_spans(length, tile_size, _round_up(halo)) for length in size))  # type: ignore[return-value]


def _spans(length: int, tile_size: int, halo: int) -> Iterator[Span]:
    count = 1 if length <= tile_size + 2 * halo else math.ceil(length / tile_size)
    step = _round_up(length / count)
    for start in range(0, length, step):
        first = max(start - halo, 0)
        yield Span(
            slice(first, start + step + halo), start - first, start + step - first, count == 1
        )


def _round_up(length: float) -> int:
    return math.ceil(length / STRIDE) * STRIDE
