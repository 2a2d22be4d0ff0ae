"""`compact`: distil DISK's and ALIKED-n16's descriptors, from a warped and degraded crop."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ...checkpoints.tensors import fingerprint
from ...checkpoints.weights import MATCH_WEIGHTS, load_any
from ...detect.detector import BoNeSSST
from ...features import Extractor
from ...features.descriptors.aliked import AlikedDescriptor
from ...features.descriptors.disk import DiskDescriptor
from ...image import Raster
from ...networks import CompactNetwork, RefinedNetwork, Trainable
from ...networks.compact import LENGTH
from ..data.crops import Crops
from ..data.teacher_cache import HOW_TO_PASS, CachedCrops, TeacherCache, to_bytes
from ..data.warps import DescriptorBatch, warped_crop
from .base import Data, Outcome, Predict, Task, seeded_initialisation

PIXELS_PER_KEYPOINT = 160, 640
"""The teachers describe keypoints of the trunk's weights and of `default`, at these densities."""
PCA_PHOTOS = 200
"""This many photographs give the descriptors' principal axes."""


class DescribedCrops(CachedCrops):
    def crop(self, path: Path, random: np.random.Generator) -> DescriptorBatch:
        side, augment = self.recipe.crop, self.recipe.augment
        return warped_crop(
            **self.cache.sample(path, random), side=side, augment=augment, random=random
        )

    def batch(self, crops: Sequence[DescriptorBatch]) -> DescriptorBatch:
        return DescriptorBatch(*map(torch.cat, zip(*crops, strict=True)))


class CompactTask(Task):
    needs = ("teacher", "disk_teacher")
    usage = "Extractor('compact', {!r})"
    has_descriptor = True

    @property
    def fields(self) -> list[str]:
        return [*super().fields, "copies"]

    def first_network(self, given: Trainable | None) -> Trainable:
        """A descriptor to fine-tune, or a new one on refined weights."""
        trunk = given or load_any(MATCH_WEIGHTS)[0]
        if isinstance(trunk, CompactNetwork):
            return trunk
        if not isinstance(trunk, RefinedNetwork):
            raise ValueError(
                f"the descriptor builds on refined weights, and {self.inputs.weights} are not"
            )
        with seeded_initialisation(self.recipe.seed):
            network = CompactNetwork(trunk.config())
        network.trunk.load_state_dict(trunk.state_dict())
        return network

    def samples(self, data: Data, network: Trainable) -> Crops:
        """This also gives a new network its projection."""
        assert isinstance(network, CompactNetwork)
        disk = DiskDescriptor(
            self.inputs.disk_teacher, how_to_pass="disk_teacher= (--disk-teacher)"
        )
        aliked = AlikedDescriptor(self.inputs.teacher, how_to_pass=HOW_TO_PASS)
        teachers = torch.nn.ModuleList([disk, aliked]).to(data.processes.device)
        detectors = [BoNeSSST(data.processes.device, w) for w in (network.trunk, "default")]

        def label(raster: Raster) -> dict[str, Tensor]:
            counts = (math.prod(raster.size) // pixels for pixels in PIXELS_PER_KEYPOINT)
            detections = map(BoNeSSST.detect, detectors, (raster, raster), counts)
            points = torch.cat([found.keypoints for found in detections])
            targets = (
                disk.describe(disk.prepare(raster), points),
                aliked.describe(aliked.prepare(raster), points),
            )
            image = to_bytes(raster.window()).permute(1, 2, 0)
            return {"image": image, "keypoints": points, "targets": torch.cat(targets, 1).half()}

        cache = TeacherCache(data.folder, self.recipe.copies, data.options, fingerprint(teachers))
        cache.fill(data.photos, label, data.processes)
        if not network.projection.any():
            some = data.training[:: len(data.training) // PCA_PHOTOS + 1]
            targets = np.concatenate([cache.read(path, 0)["targets"] for path in some])
            network.projection.copy_(principal_axes(torch.from_numpy(targets), LENGTH))
        return DescribedCrops(data.training, self.recipe, cache, data.processes.number)

    def loss(self, predict: Predict, batch: DescriptorBatch, generator: torch.Generator) -> Outcome:
        """One less the cosine to the teachers' descriptors, over all keypoints of the batch."""
        valid = batch.targets.any(-1)
        losses = 1 - F.cosine_similarity(predict(batch.images, batch.keypoints), batch.targets, -1)
        count = losses.new_tensor(len(losses))
        loss = (losses * valid).sum() / valid.sum().clamp_min(1)
        return Outcome(loss * count, count, losses.new_empty(0), losses.new_empty(0))

    def model(self, network: Trainable) -> Extractor:
        assert isinstance(network, CompactNetwork)
        return Extractor(network, device=network.projection.device, weights=network.trunk)


def principal_axes(targets: Tensor, count: int) -> Tensor:
    """The (count, D) projection that best keeps the similarities of (N, D) targets."""
    return torch.linalg.eigh(targets.double().T @ targets.double()).eigenvectors.T.flip(0)[:count]
