"""Batches of crops. A batch depends on its seed, process and step alone, so a run can resume."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import torch
from torch import Tensor

from ...image import ImageOptions, Raster, load_image
from ..recipe import Recipe
from .augmentation import degrade

CONTEXT = 32
"""Each crop has a border of this many pixels, which only the labels read."""

CACHE_BYTES = 2**30


class Crops(torch.utils.data.Dataset[Any]):
    """`crops[step]` is (B, 3, S, S), where S is the recipe's crop plus the border of context."""

    def __init__(
        self, photos: Sequence[Path], recipe: Recipe, options: ImageOptions, process: int = 0
    ) -> None:
        self.photos, self.recipe, self.options, self.process = photos, recipe, options, process
        self.identity: dict[str, Any] = {}  # what else decides the batches, for a checkpoint
        self._rasters: dict[Path, Raster] = {}
        self._cached_bytes = 0

    def __getitem__(self, step: int) -> Any:
        random = np.random.default_rng([self.recipe.seed, self.process, step])
        return self.batch(self.sample(random))

    def sample(self, random: np.random.Generator) -> list[Any]:
        chosen = random.integers(len(self.photos), size=self.recipe.batch_size)
        return [self.crop(self.photos[index], random) for index in chosen]

    def batch(self, crops: Sequence[Any]) -> Any:
        return torch.stack(list(crops))

    def crop(self, path: Path, random: np.random.Generator) -> Any:
        """One (3, S, S) crop of a photograph."""
        side, augment = self.recipe.crop + 2 * CONTEXT, self.recipe.augment
        scale = math.exp(random.uniform(-0.4, 0.5)) if augment and random.random() < 0.6 else 1.0
        (image,) = cut([self._load(path)], round(side / scale), round(CONTEXT / scale), random)
        if len(image) != side:
            method = cv2.INTER_AREA if scale < 1 else cv2.INTER_CUBIC
            image = cv2.resize(image, (side, side), interpolation=method)
        if self.recipe.invert and random.random() < self.recipe.invert:
            image = 1 - image
        crop = torch.from_numpy(np.atleast_3d(degrade(image, random) if augment else image))
        crop = crop.permute(2, 0, 1).expand(3, -1, -1)
        return (flipped(crop, random) if augment else crop).contiguous()

    def _load(self, path: Path) -> Raster:
        raster = self._rasters.get(path) or self._read(path)
        if path not in self._rasters and self._cached_bytes + raster.pixels.nbytes < CACHE_BYTES:
            self._rasters[path] = raster
            self._cached_bytes += raster.pixels.nbytes
        return raster

    def _read(self, path: Path) -> Raster:
        return load_image(path, self.options)


def cut(
    rasters: Sequence[Raster], side: int, overhang: int, random: np.random.Generator
) -> list[np.ndarray]:
    """The same random square of each raster. What hangs over the edge is mirrored."""
    spans, pads = [], []
    for length in rasters[0].size[::-1]:
        start = int(random.integers(max(length - side + 2 * overhang, 0) + 1)) - overhang
        spans.append(slice(max(start, 0), start + side))
        pads += [max(-start, 0), max(start + side - length, 0)]
    top, bottom, left, right = pads
    parts = (cv2.merge(list(raster.window(spans[0], spans[1]).numpy())) for raster in rasters)
    return [
        cv2.copyMakeBorder(part, top, bottom, left, right, cv2.BORDER_REFLECT_101) for part in parts
    ]


def flipped(crop: Tensor, random: np.random.Generator) -> Tensor:
    """(C, S, S) under one of the square's eight symmetries."""
    crop = crop.transpose(1, 2) if random.random() < 0.5 else crop
    return crop.flip([axis for axis in (1, 2) if random.random() < 0.5])


def without_context(crops: Tensor) -> Tensor:
    """The part of (..., S, S) crops that the network sees."""
    return crops[..., CONTEXT:-CONTEXT, CONTEXT:-CONTEXT]
