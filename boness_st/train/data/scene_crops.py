"""Batches that mix crops of single photographs with crops of scenes, which have real labels."""

import hashlib
from collections.abc import Sequence
from pathlib import Path

import cv2
import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...image import ImageOptions, Raster
from ..recipe import Recipe
from .crops import CONTEXT, Crops, cut, flipped
from .scenes import MeasuredPhoto

SCENE_SHARE = 0.5
TOLERANCE = 0.8
"""In pixels. A re-detection with the error e counts as the success exp(-e² / (2 TOLERANCE²))."""
REGION = 160
"""In pixels, the standard deviation of the Gaussian within which corners are compared."""
CELL = 32


class SceneCrops(Crops):
    """Crops have a fourth channel: at each corner of a scene its `advantage`, and 0 elsewhere."""

    def __init__(
        self,
        photos: Sequence[Path],
        scenes: Sequence[MeasuredPhoto],
        recipe: Recipe,
        options: ImageOptions,
        process: int,
    ) -> None:
        super().__init__(photos, recipe, options, process)
        self.scenes = scenes
        names = hashlib.sha256("".join(photo.file.stem for photo in scenes).encode())
        self.identity = {"scene_photographs": len(scenes), "scene_files": names.hexdigest()[:16]}

    def sample(self, random: np.random.Generator) -> list[Tensor]:
        crops = []
        for _ in range(self.recipe.batch_size):
            if random.random() < SCENE_SHARE:
                crops.append(
                    self._scene_crop(self.scenes[int(random.integers(len(self.scenes)))], random)
                )
            else:
                crops.append(self.crop(self.photos[int(random.integers(len(self.photos)))], random))
        return crops

    def crop(self, path: Path, random: np.random.Generator) -> Tensor:
        crop = super().crop(path, random)
        return torch.cat([crop, torch.zeros_like(crop[:1])])

    def _scene_crop(self, photo: MeasuredPhoto, random: np.random.Generator) -> Tensor:
        """It is neither rescaled nor degraded, as that would change its corners."""
        gray, pixels, errors = photo.read()
        plane = np.zeros(gray.shape, np.float32)
        plane[pixels[:, 1], pixels[:, 0]] = advantages(pixels, errors)
        # A raster's values lie in [0, 1], and an advantage in [-1, 1].
        rasters = Raster(gray[..., None], 0, 1), Raster(plane[..., None], -1, 1)
        image, plane = cut(rasters, self.recipe.crop + 2 * CONTEXT, CONTEXT, random)
        image = 1 - image if random.random() < self.recipe.invert else image
        crop = torch.from_numpy(np.stack([image, image, image, 2 * plane - 1]))
        return (flipped(crop, random) if self.recipe.augment else crop).contiguous()


def advantages(pixels: ndarray, errors: ndarray) -> ndarray:
    """(N,) how much more often each corner is re-detected than those around it; 0 if unknown.

    Without the comparison, a network would learn which regions the matcher liked.

    Args:
        pixels: (N, 2).
        errors: (V, N) in V real views, with NaN where a view does not show the corner.
    """
    seen = np.isfinite(errors)
    successes = np.exp(-(np.minimum(np.nan_to_num(errors.astype(float)) / TOLERANCE, 9) ** 2) / 2)
    known = seen.any(0)
    rates = (successes * seen).sum(0) / seen.sum(0).clip(1)
    x, y = (pixels // CELL).T

    def blurred(values: ndarray) -> ndarray:
        grid = np.zeros((y.max() + 1, x.max() + 1))
        np.add.at(grid, (y, x), values)
        return np.asarray(
            cv2.GaussianBlur(grid, (0, 0), REGION / CELL, borderType=cv2.BORDER_CONSTANT)[y, x]
        )

    return np.asarray(known * (rates - blurred(rates) / blurred(known).clip(1e-9)))
