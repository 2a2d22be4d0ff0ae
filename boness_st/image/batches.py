"""Images of one size, gathered to go through a network together."""

import math
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .._support.devices import Readback, send
from .exposure import stretched
from .load import ImageLike, ImageOptions, load_mask, read_image
from .raster import Raster

Header = dict[str, Any]
"""The fields of a `Detection` that describe its image."""

TILES_ON_A_GPU = 4
"""A batch has the pixels of this many tiles. On the CPU it has one's, to stay in the cache."""
NODATA_MARGIN = 8
"""The edge of a nodata area makes corners, and `refined` moves them, up to these pixels away."""
MAX_SIZES = 8
"""At most this many batches of different sizes are pending, which bounds the memory."""


ImageAndMask = tuple[ImageLike | Raster, ImageLike | None]
Masks = ImageLike | Sequence[ImageLike | None] | None
"""One for all the images of a batch, or one for each."""


@dataclass
class Batch:
    """Rasters of one size and their masks, each under its place in the caller's list."""

    size: tuple[int, int]
    device: torch.device
    rasters: dict[int, Raster] = field(default_factory=dict)
    given_masks: dict[int, Tensor] = field(default_factory=dict)

    @property
    def headers(self) -> dict[int, Header]:
        return {
            n: {"image_size": x.size, "exif_orientation": x.exif_orientation, "upright": x.upright}
            for n, x in self.rasters.items()
        }

    def masks(self, margin: float, max_size: int | None) -> Tensor | None:
        """(B, H, W) booleans on the device: where keypoints may lie. None if they may anywhere."""
        missing = {number: raster.missing for number, raster in self.rasters.items()}
        present = {n: torch.from_numpy(~x) for n, x in missing.items() if x is not None}
        shrinking = max(1, max(self.size) / (max_size or math.inf))
        kinds = (self.given_masks, margin), (present, max(margin, NODATA_MARGIN * shrinking))
        masks = [with_margin(self._stacked(given), wide) for given, wide in kinds if given]
        return reduce(torch.logical_and, masks) if masks else None

    def _stacked(self, masks: dict[int, Tensor]) -> Tensor:
        everywhere = partial(torch.ones, self.size[::-1], dtype=torch.bool, device=self.device)
        each = (send(masks[n], self.device) if n in masks else everywhere() for n in self.rasters)
        return _stack(list(each))

    def shrunk(self, max_size: int | None) -> "Batch":
        if max_size is None:
            return self
        small = {n: raster.shrunk(max_size, self.device) for n, raster in self.rasters.items()}
        return replace(self, size=next(iter(small.values())).size, rasters=small, given_masks={})

    def window(self, rows: slice, columns: slice) -> Tensor:
        """(B, 1 or 3, h, w) floats on the device. Beside colour, grey gets three channels."""
        windows = [raster.window(rows, columns, self.device) for raster in self.rasters.values()]
        return _stack(list(torch.broadcast_tensors(*windows)))


def _stack(tensors: list[Tensor]) -> Tensor:
    return torch.stack(tensors) if tensors[1:] else tensors[0][None]


def load_batches(
    images_and_masks: Iterable[ImageAndMask],
    options: ImageOptions,
    tile_size: int,
    device: torch.device,
    readback: Readback,
    found_dim: dict[int, Raster],
) -> Iterator[Batch]:
    """Read as few images ahead as fill a batch. Values on a device are checked by `readback`.

    Only then does it show that such an image is dim. It is put into `found_dim`, by its place.
    """
    max_pixels = tile_size**2 * (1 if device.type == "cpu" else TILES_ON_A_GPU)
    pending: dict[tuple[int, int], Batch] = {}
    for number, (image, mask) in enumerate(images_and_masks):
        raster = read_image(image, options, readback, partial(found_dim.__setitem__, number))
        raster = stretched(found_dim.pop(number)) if number in found_dim else raster
        batch = pending.setdefault(raster.size, Batch(raster.size, device))
        batch.rasters[number] = raster
        if mask is not None:
            batch.given_masks[number] = load_mask(mask, raster.size, options, readback)
        if (len(batch.rasters) + 1) * raster.size[0] * raster.size[1] > max_pixels:
            yield pending.pop(raster.size)
        if len(pending) > MAX_SIZES:
            yield pending.pop(next(iter(pending)))
    yield from pending.values()


def as_batch(image: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """Float32 (B, 1 or 3, H, W) images and boolean (B, H, W) masks. No value is looked at."""
    if not isinstance(image, Tensor) or not image.is_floating_point():
        raise TypeError("the images must be a float tensor in [0, 1]; detect takes anything else")
    if image.ndim != 4 or image.shape[1] not in (1, 3) or image.shape[0] == 0:
        raise ValueError(f"the images must be (B, 1 or 3, H, W), not {tuple(image.shape)}")
    if mask is None:
        return image.float(), None
    if not isinstance(mask, Tensor):
        raise TypeError("the masks must be a tensor; detect takes anything else")
    mask = mask[:, 0] if mask.ndim == 4 and mask.shape[1] == 1 else mask
    # `len` would fix the size of the batch in an exported graph.
    if mask.shape[1:] != image.shape[2:] or mask.shape[0] not in (image.shape[0], 1):
        raise ValueError(f"masks of {tuple(mask.shape)} do not fit images of {tuple(image.shape)}")
    return image.float(), (mask != 0).expand(image.shape[0], -1, -1)


def split_batch(images: Any, mask: Any) -> list[ImageAndMask]:
    """Each image of a batch, with its own mask or the one for all."""
    stacked = isinstance(images, Tensor | np.ndarray)
    single = images.ndim != 4 if stacked else isinstance(images, str | bytes | os.PathLike)
    if single or not isinstance(images, Iterable):
        error = ValueError if stacked else TypeError
        raise error("a batch is a list or a (B, C, H, W) tensor; for one image use detect")
    images = list(images)
    dimensions = getattr(mask, "ndim", 0)
    stack_of_masks = dimensions == 4 or (dimensions == 3 and len(mask) == len(images))
    masks = mask if isinstance(mask, list | tuple) or stack_of_masks else [mask] * len(images)
    if len(masks) != len(images):
        raise ValueError(f"there are {len(masks)} masks for {len(images)} images")
    return list(zip(images, masks, strict=True))


def with_margin(allowed: Tensor, margin: float) -> Tensor:
    """(..., H, W) booleans, less the pixels whose keypoints could be within `margin` of a False."""
    if not margin:
        return allowed
    radius = margin + math.sqrt(0.5)  # a keypoint is up to this far from its pixel
    pad, (height, width) = math.floor(radius), allowed.shape[-2:]
    excluded = F.pad(~allowed, (pad,) * 4)
    # A disc is a stack of rows, which grow wider towards its middle.
    rows, half, near = excluded.narrow(-1, pad, width).clone(), 0, torch.zeros_like(allowed)
    for y in range(pad, -1, -1):
        while (half + 1) ** 2 + y**2 <= radius**2:
            half += 1
            rows |= excluded.narrow(-1, pad - half, width) | excluded.narrow(-1, pad + half, width)
        near |= rows.narrow(-2, pad - y, height) | rows.narrow(-2, pad + y, height)
    return ~near
