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

CONTEXT = 32
"""Each crop has a border of this many pixels, which only the labels read."""

CACHE_BYTES = 2**30

GRAY_SHARE = 0.12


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
        chosen = random.integers(len(self.photos), size=self.recipe.batch_size)
        return self.batch([self.crop(self.photos[index], random) for index in chosen])

    def batch(self, crops: Sequence[Any]) -> Any:
        return torch.utils.data.default_collate(list(crops))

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
        if augment:  # one of the square's eight symmetries
            crop = crop.transpose(1, 2) if random.random() < 0.5 else crop
            crop = crop.flip([axis for axis in (1, 2) if random.random() < 0.5])
        return crop.contiguous()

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
    parts = (cv2.merge(list(raster.window(spans[0], spans[1]).numpy())) for raster in rasters)
    top, bottom, left, right = pads
    return [cv2.copyMakeBorder(x, top, bottom, left, right, cv2.BORDER_REFLECT_101) for x in parts]


def to_device(batch: Any, device: torch.device) -> Any:
    """Move a tensor, or lists and tuples of them."""
    if isinstance(batch, Tensor):
        return batch.to(device)
    return getattr(batch, "_make", list)(to_device(part, device) for part in batch)


def without_context(crops: Tensor) -> Tensor:
    """The part of (..., S, S) crops that the network sees."""
    return crops[..., CONTEXT:-CONTEXT, CONTEXT:-CONTEXT]


def degrade(image: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A clean float image as a worse camera gives it: dull, soft, noisy, compressed."""
    if random.random() < 0.6:
        gain = math.exp(random.uniform(-0.7, 0.2))
        image = image * np.float32(gain) + np.float32(random.uniform(0, 1) * (1 - gain))
    if random.random() < 0.25:
        image = cv2.GaussianBlur(image, (5, 5), random.uniform(0.4, 1.1))
    if random.random() < 0.3:
        noise = random.standard_normal(image.shape[:2], np.float32) * random.uniform(0.003, 0.02)
        image = np.atleast_3d(image) + noise[..., None]
    levels = cv2.convertScaleAbs(np.maximum(image, 0), alpha=255)
    if random.random() < 0.4:
        quality = [cv2.IMWRITE_JPEG_QUALITY, int(random.integers(55, 96))]
        decoded = cv2.imdecode(cv2.imencode(".jpg", levels, quality)[1], cv2.IMREAD_UNCHANGED)
        levels = np.asarray(decoded)
    return levels / np.float32(255)


def shade(gray: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A grey image under another tone curve, and a smooth pattern of light and shade."""
    shading = np.exp(random.normal(0, random.uniform(0, 0.3), (5, 5))).astype(np.float32)
    gains = cv2.resize(shading, gray.shape[::-1])
    return np.minimum(cv2.pow(gray, math.exp(random.normal(0, 0.25))) * gains, 1)


def sharpen(gray: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Some grey images get a camera's unsharp mask, and some its grain."""
    if random.random() < 0.4:
        gray = gray + random.uniform(0, 1.5) * (gray - cv2.GaussianBlur(gray, (5, 5), 0.9))
    if random.random() < 0.25:
        gray = gray + random.uniform(0, 0.03) * random.standard_normal(gray.shape, np.float32)
    return np.clip(gray, 0, 1)


def relight(image: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """An RGB image under another tone curve, colour of light and shading. Some come out grey."""
    shading = random.normal(0, random.uniform(0, 0.3), (4, 4, 1)) + random.normal(0, 0.08, 3)
    gains = cv2.resize(np.exp(shading).astype(np.float32), image.shape[1::-1])
    image = np.minimum(cv2.pow(image, math.exp(random.normal(0, 0.25))) * gains, 1)
    saturation = 0 if random.random() < GRAY_SHARE else random.uniform(0.6, 1.3)
    return np.clip(cv2.transform(image, saturation * np.eye(3) + (1 - saturation) / 3), 0, 1)
