"""Teachers are slow, so each labels a few copies of each photograph once, into files."""

import hashlib
import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
import torch
from safetensors.numpy import load_file
from torch import Tensor

from ..._support.processes import Processes
from ...checkpoints.tensors import write_tensors
from ...image import ImageOptions, Raster, load_image
from ..recipe import Recipe
from .crops import Crops

MAX_SIZE = 1024


@dataclass(frozen=True)
class TeacherCache:
    """A file for each copy of a photograph, with the copy and the teachers' outputs on it."""

    folder: Path  # the run's
    copies: int
    options: ImageOptions
    fingerprint: str  # of the teachers' weights

    @torch.no_grad()
    def fill(
        self,
        photos: Sequence[Path],
        label: Callable[[Raster], dict[str, Tensor]],
        processes: Processes,
    ) -> None:
        """Write the files that the folder does not have yet. The processes share the work."""

        def write(job: tuple[Path, int], file: Path) -> None:
            image = self._copy(*job, np.random.default_rng(int(file.stem, 16)))
            write_tensors(file, label(Raster(image.permute(1, 2, 0), 0, 1)), {})

        jobs = ((path, copy) for copy in range(self.copies) for path in photos)
        processes.write_missing("teacher", {self._file(*job): job for job in jobs}, write)

    def read(self, path: Path, copy: int) -> dict[str, np.ndarray]:
        return load_file(self._file(path, copy))

    def sample(self, path: Path, random: np.random.Generator) -> dict[str, np.ndarray]:
        return self.read(path, int(random.integers(self.copies)))

    def _file(self, path: Path, copy: int) -> Path:
        key = path.parent.name, path.name, path.stat().st_size, copy, self.options.value_range
        name = hashlib.sha256(os.fsencode(f"{key} {self.fingerprint}")).hexdigest()[:24]
        return self.folder / "teacher" / f"{name}.safetensors"

    def _copy(self, path: Path, copy: int, random: np.random.Generator) -> Tensor:
        """The teachers are not symmetric, so their outputs cannot be mirrored later."""
        image = load_image(path, self.options).shrunk(MAX_SIZE).window().expand(3, -1, -1)
        if copy:
            scale = math.exp(random.uniform(-0.35, 0.45))
            method = cv2.INTER_AREA if scale < 1 else cv2.INTER_CUBIC
            pixels = cv2.resize(image.permute(1, 2, 0).numpy(), None, None, scale, scale, method)
            image = torch.from_numpy(pixels).permute(2, 0, 1).clamp(0, 1)
        return image.flip(2) if copy % 2 else image


class CachedCrops(Crops):
    """Crops of a cache's copies. Each task says how it cuts them."""

    def __init__(
        self, photos: Sequence[Path], recipe: Recipe, cache: TeacherCache, process: int
    ) -> None:
        super().__init__(photos, recipe, cache.options, process)
        self.cache, self.identity = cache, {"teacher": cache.fingerprint}


def to_bytes(values: Tensor) -> Tensor:
    return values.mul(255).round().byte()
