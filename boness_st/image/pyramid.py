"""The levels of an image, each two thirds as large as the last."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.devices import send
from .._support.ops import resize_points
from .batches import Batch
from .raster import ALL, Raster, to_gray

FACTOR = 1.5
MIN_SIDE = 16
MAX_RESIDUAL = 1.25
"""Beyond the last level, a descriptor's samples spread by at most this."""
STRIPE_PIXELS = 2**20


def two_thirds(gray: Tensor) -> Tensor:
    """(B, H, W) images, with 2x2 pixels for each 3x3: the means of their areas."""
    for _ in range(2):
        first, middle, last = (gray[:, i : gray.shape[1] // 3 * 3 : 3] for i in range(3))
        gray = torch.stack([2 * first + middle, 2 * last + middle], 2).flatten(1, 2).mT
    return gray / 9


def has_next_level(size: Sequence[int]) -> bool:
    return min(size) // 3 * 2 >= MIN_SIDE


def pyramid(batch: Batch, levels: int) -> Iterator[Batch]:
    """The batch itself, and then grey levels, as far as its images are large enough."""
    yield batch
    for _ in range(levels - 1):
        if not has_next_level(batch.size):
            return
        (width, height), step = batch.size, 3 * max(1, STRIPE_PIXELS // batch.size[0])
        stripes = (batch.window(slice(y, y + step), ALL) for y in range(0, height - 2, step))
        gray = torch.cat([two_thirds(to_gray(stripe)) for stripe in stripes], 1)
        rasters = {n: Raster(x[..., None], 0, 1) for n, x in zip(batch.rasters, gray, strict=True)}
        batch = replace(batch, size=(width // 3 * 2, height // 3 * 2), rasters=rasters)
        yield batch


class OnLevel(NamedTuple):
    """Some of the keypoints that are to be described, on the level that suits their scale."""

    rows: Tensor  # (M,) among all
    raster: Raster
    keypoints: Tensor  # (M, 2) in the level's pixels
    sizes: Tensor  # (M,) what is left of their scales: about 1


def on_levels(
    raster: Raster, max_size: int | None, keypoints: Tensor, scales: Tensor
) -> Iterator[OnLevel]:
    """Sort (N, 2) keypoints to levels by their (N,) scales. The first level is always given."""
    device, small = keypoints.device, raster.shrunk(max_size, keypoints.device)
    zoom = torch.tensor(small.size, device="cpu").float() / torch.tensor(raster.size, device="cpu")
    scales = (scales.cpu() * zoom.prod().sqrt()).clamp_min(1)
    wanted = (scales.log() / math.log(FACTOR)).round()
    batch = Batch(small.size, device, {0: small})
    for index, level in enumerate(pyramid(batch, int(wanted.max()) + 1 if len(wanted) else 1)):
        rows = (wanted == index if has_next_level(level.size) else wanted >= index).nonzero()[:, 0]
        sizes = send((scales[rows] / FACTOR**index).clamp_max(MAX_RESIDUAL), device)
        rows = send(rows, device)
        points = keypoints[rows]
        if level.size != raster.size:
            points = resize_points(points, send(zoom / FACTOR**index, device))
        if len(rows) or not index:
            yield OnLevel(rows, level.rasters[0], points, sizes)
