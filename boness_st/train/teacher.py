"""Crops with what teachers say of them. Those are slow, so they see a few copies of each photo."""

import hashlib
import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import torch
from safetensors.numpy import load_file
from torch import Tensor
from tqdm import tqdm

from .._support.processes import Processes
from ..checkpoints.tensors import Weights, fingerprint, write_tensors
from ..detector import BoNeSSST
from ..image import ImageOptions, Raster, load_image
from ..matching.descriptors.aliked import Aliked
from ..matching.descriptors.disk import DiskDescriptor
from ..method.shi_tomasi import to_gray
from ..networks import CompactNetwork
from ..networks.compact import LENGTH
from .crops import SURROUND, Crops, cut, degrade
from .lessons import Lesson, make_lesson
from .recipe import Recipe

MAX_SIZE = 1024
DEGRADED_SHARE = 0.3
PIXELS_A_KEYPOINT = 160, 640
"""The teachers describe keypoints of the trunk's weights and of `default`, at these densities."""
AXES_FROM = 200
"""So many photographs give the descriptors' principal axes."""

HOW_TO_PASS = "teacher= (--teacher)"


class TaughtCrops(Crops):
    """Keeps each copy of a photograph in a file, with the teachers' answers."""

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
    def _teach(
        self,
        photos: Sequence[Path],
        answers: Callable[[Raster], dict[str, Tensor]],
        processes: Processes,
    ) -> None:
        """Write the copies that the folder does not have yet. The processes share the work."""
        work = [(path, copy) for copy in range(self.recipe.copies) for path in photos]
        work = [x for x in work[processes.number :: processes.count] if not self._file(*x).exists()]
        quiet = processes.number > 0 or not work
        for path, copy in tqdm(work, "teacher", unit="image", disable=quiet):
            file = self._file(path, copy)
            image = self._copy(path, copy, np.random.default_rng(int(file.stem, 16)))
            write_tensors(file, answers(Raster(image.permute(1, 2, 0), 0, 1)), {})
        processes.wait()

    def _read(self, path: Path, random: np.random.Generator) -> dict[str, np.ndarray]:
        return load_file(self._file(path, int(random.integers(self.recipe.copies))))

    def _file(self, path: Path, copy: int) -> Path:
        key = path.parent.name, path.name, path.stat().st_size, copy, self.options.value_range
        name = hashlib.sha256(os.fsencode(f"{key} {self.teacher_key}")).hexdigest()[:24]
        return self.folder / f"{name}.safetensors"

    def _copy(self, path: Path, copy: int, random: np.random.Generator) -> Tensor:
        """The teachers are not symmetric, so their answers cannot be mirrored later."""
        image = load_image(path, self.options).shrunk(MAX_SIZE).window().expand(3, -1, -1)
        if copy:
            scale = math.exp(random.uniform(-0.35, 0.45))
            method = cv2.INTER_AREA if scale < 1 else cv2.INTER_CUBIC
            pixels = cv2.resize(image.permute(1, 2, 0).numpy(), None, None, scale, scale, method)
            image = torch.from_numpy(pixels).permute(2, 0, 1).clamp(0, 1)
        return image.flip(2) if copy % 2 else image


class HeatmapCrops(TaughtCrops):
    """For `refined`. A crop's two channels are the grey image and ALIKED-n16's heatmap."""

    def teach(self, photos: Sequence[Path], weights: Weights | None, processes: Processes) -> str:
        """Returns the teacher's fingerprint."""
        aliked = Aliked(weights, HOW_TO_PASS).to(processes.device)

        def answers(raster: Raster) -> dict[str, Tensor]:
            planes = to_gray(raster.window()), aliked.heatmap(aliked.prepare(raster)).cpu()
            return {"planes": _to_bytes(torch.stack(planes))}

        self.teacher_key = fingerprint(aliked)
        self._teach(photos, answers, processes)
        return self.teacher_key

    def crop(self, path: Path, random: np.random.Generator) -> Tensor:
        rasters = [Raster(plane[..., None], 0, 255) for plane in self._read(path, random)["planes"]]
        gray, heatmap = cut(rasters, self.recipe.crop + 2 * SURROUND, SURROUND, random)
        if self.recipe.augment and random.random() < DEGRADED_SHARE:
            gray = degrade(gray, random)
        return torch.from_numpy(np.stack([gray, heatmap]))


class DescribedCrops(TaughtCrops):
    """For `compact`. A crop is a `Lesson`, with DISK's and ALIKED-n16's descriptors."""

    def teach(
        self,
        photos: Sequence[Path],
        network: CompactNetwork,
        weights: tuple[Weights | None, Weights | None],
        processes: Processes,
    ) -> str:
        """`weights` are DISK's and ALIKED's. Gives a new network its projection too."""
        disk = DiskDescriptor(weights[0], how_to_pass="disk_teacher= (--disk-teacher)")
        teachers: Any = torch.nn.ModuleList([disk, Aliked(weights[1], HOW_TO_PASS)])
        teachers.to(processes.device)
        detectors = [BoNeSSST(processes.device, own) for own in (network.trunk, "default")]

        def answers(raster: Raster) -> dict[str, Tensor]:
            counts = (math.prod(raster.size) // pixels for pixels in PIXELS_A_KEYPOINT)
            found = map(BoNeSSST.detect, detectors, (raster, raster), counts)
            keypoints = torch.cat([own.keypoints for own in found])
            targets = torch.cat(
                [own.describe(own.prepare(raster), keypoints) for own in teachers], 1
            )
            image = _to_bytes(raster.window()).permute(1, 2, 0)
            return {"image": image, "keypoints": keypoints, "targets": targets.half()}

        self.teacher_key = fingerprint(teachers)
        self._teach(photos, answers, processes)
        if not network.projection.any():
            some = self.photos[:: len(self.photos) // AXES_FROM + 1]
            targets = np.concatenate([load_file(self._file(path, 0))["targets"] for path in some])
            network.projection.copy_(principal_axes(torch.from_numpy(targets), LENGTH))
        return self.teacher_key

    def crop(self, path: Path, random: np.random.Generator) -> Lesson:
        side, augment = self.recipe.crop, self.recipe.augment
        return make_lesson(**self._read(path, random), side=side, augment=augment, random=random)

    def batch(self, crops: Sequence[Lesson]) -> Lesson:
        return Lesson(*map(torch.cat, zip(*crops, strict=True)))


def principal_axes(targets: Tensor, count: int) -> Tensor:
    """The (count, D) projection that best keeps the similarities of (N, D) targets."""
    return torch.linalg.eigh(targets.double().T @ targets.double()).eigenvectors.T.flip(0)[:count]


def _to_bytes(values: Tensor) -> Tensor:
    return values.mul(255).round().byte()
