"""Crops with a teacher's heatmap. It is slow, so it sees a few copies of each photograph, once."""

import hashlib
import math
import os
from collections.abc import Sequence
from pathlib import Path

import cv2
import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from .._support.atomic import atomic_path
from .._support.processes import Processes
from ..checkpoints.tensors import Weights, fingerprint
from ..image import ImageOptions, Raster, load_image
from ..matching.descriptors.aliked import AlikedDetector
from ..method.shi_tomasi import to_gray
from .crops import SURROUND, Crops, cut, degrade
from .recipe import Recipe

MAX_SIZE = 1024
DEGRADED_SHARE = 0.3


class TaughtCrops(Crops):
    """A crop's two channels are the grey image and the heatmap of the teacher, ALIKED-n16."""

    def __init__(
        self,
        photos: Sequence[Path],
        recipe: Recipe,
        options: ImageOptions,
        process: int,
        folder: Path,
    ) -> None:
        super().__init__(photos, recipe, options, process)
        self.folder, self.teacher_key = folder, ""

    @torch.no_grad()
    def teach(self, photos: Sequence[Path], weights: Weights | None, processes: Processes) -> str:
        """Write the copies that the folder does not have yet. The processes share the work.

        Returns the teacher's fingerprint.
        """
        teacher = AlikedDetector(weights, "teacher= (--teacher)").to(processes.device)
        self.teacher_key = fingerprint(teacher)
        work = [(path, copy) for copy in range(self.recipe.copies) for path in photos]
        work = [
            item
            for item in work[processes.number :: processes.count]
            if not self._file(*item).exists()
        ]
        for path, copy in tqdm(
            work, "teacher", unit="image", disable=processes.number > 0 or not work
        ):
            file = self._file(path, copy)
            image = self._copy(path, copy, np.random.default_rng(int(file.stem, 16)))
            planes = to_gray(image), teacher.score_map(image.to(processes.device)).cpu()
            with atomic_path(file) as draft:
                np.save(draft, torch.stack(planes).mul(255).round().byte().numpy())
        processes.wait()
        return self.teacher_key

    def crop(self, path: Path, random: np.random.Generator) -> Tensor:
        planes = np.load(self._file(path, int(random.integers(self.recipe.copies))), mmap_mode="r")
        rasters = [Raster(plane[..., None], 0, 255) for plane in planes]
        gray, heatmap = cut(rasters, self.recipe.crop + 2 * SURROUND, SURROUND, random)
        if self.recipe.augment and random.random() < DEGRADED_SHARE:
            gray = degrade(gray, random)
        return torch.from_numpy(np.stack([gray, heatmap]))

    def _file(self, path: Path, copy: int) -> Path:
        key = path.parent.name, path.name, path.stat().st_size, copy, self.options.value_range
        return (
            self.folder
            / f"{hashlib.sha256(os.fsencode(f'{key} {self.teacher_key}')).hexdigest()[:24]}.npy"
        )

    def _copy(self, path: Path, copy: int, random: np.random.Generator) -> Tensor:
        """The teacher is not symmetric, so its heatmap cannot be mirrored or rescaled later."""
        image = load_image(path, self.options).shrunk(MAX_SIZE).window().expand(3, -1, -1)
        if copy:
            scale = math.exp(random.uniform(-0.35, 0.45))
            method = cv2.INTER_AREA if scale < 1 else cv2.INTER_CUBIC
            pixels = cv2.resize(image.permute(1, 2, 0).numpy(), None, None, scale, scale, method)
            image = torch.from_numpy(pixels).permute(2, 0, 1).clamp(0, 1)
        return image.flip(2) if copy % 2 else image
