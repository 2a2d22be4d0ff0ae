"""`compact`: distil DISK's and ALIKED-n16's descriptors, from a warped and degraded crop."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import cv2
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
from ...geometry.projective import homogeneous, rotation_2d, translation
from ...image import Raster
from ...networks import CompactNetwork, RefinedNetwork, Trainable
from ...networks.compact import LENGTH
from ..data.crops import Crops, degrade, relight
from ..data.teacher_cache import CachedCrops, TeacherCache, to_bytes
from .base import Data, Outcome, Predict, Task, seeded_initialisation

PIXELS_PER_SLOT = 170

# The standard deviations of a random view.
ANGLE = math.radians(8)
LOG_SCALE = 0.18
LOG_ASPECT = 0.12
PERSPECTIVE = 4e-4

PIXELS_PER_KEYPOINT = 160, 640
"""The teachers describe keypoints of the trunk's weights and of `default`, at these densities."""
PCA_PHOTOS = 200
"""This many photographs give the descriptors' principal axes."""


class DescriptorBatch(NamedTuple):
    """B crops with K keypoints each. Slots without a keypoint have a target of zeros."""

    images: Tensor  # (B, 3, S, S)
    keypoints: Tensor  # (B, K, 2)
    targets: Tensor  # (B, K, D)


def warped_crop(
    image: np.ndarray,
    keypoints: np.ndarray,
    targets: np.ndarray,
    side: int,
    augment: bool,
    random: np.random.Generator,
) -> DescriptorBatch:
    """One crop of an (H, W, 3) uint8 image, with those of its keypoints that the crop shows."""
    view = _random_view(image.shape[1::-1], side, float(augment), random)
    crop = cv2.warpPerspective(image, view, (side, side), borderMode=cv2.BORDER_REFLECT_101)
    crop = crop / np.float32(255)
    crop = degrade(relight(crop, random), random) if augment else crop
    mapped = homogeneous(keypoints) @ view.T
    moved = mapped[:, :2] / mapped[:, 2:]
    slots = side**2 // PIXELS_PER_SLOT
    shown = np.flatnonzero(((moved >= 0) & (moved <= side - 1)).all(1) & (mapped[:, 2] > 0))
    shown = random.permutation(shown)[:slots]
    filled = (np.pad(x[shown], ((0, slots - len(shown)), (0, 0))) for x in (moved, targets))
    arrays = crop.transpose(2, 0, 1), *filled
    return DescriptorBatch(*(torch.tensor(x).float() for x in arrays))


def _random_view(
    size: tuple[int, ...], side: int, strength: float, random: np.random.Generator
) -> np.ndarray:
    """A homography from the image to a crop. Some are nearly a shift, and some are strong."""
    usual = np.array([ANGLE, LOG_SCALE, LOG_ASPECT, PERSPECTIVE, PERSPECTIVE])
    spreads = strength * random.uniform(0.3, 1.4) * usual
    angle, zoom, stretch, *tilt = random.normal(0, spreads)
    axis = random.uniform(0, math.pi)
    view, scales = np.eye(3), np.diag(np.exp([zoom + stretch, zoom - stretch]))
    view[:2, :2] = rotation_2d(angle + axis) @ scales @ rotation_2d(-axis)
    view[2, :2] = tilt
    margins = np.minimum(0.4 * side, np.divide(size, 2))
    centre = random.uniform(margins, size - margins)
    return np.asarray(translation(np.full(2, side / 2)) @ view @ translation(-centre))


class DescribedCrops(CachedCrops):
    def crop(self, path: Path, random: np.random.Generator) -> DescriptorBatch:
        side, augment = self.recipe.crop, self.recipe.augment
        labelled = self.cache.sample(path, random)
        return warped_crop(**labelled, side=side, augment=augment, random=random)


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
            raise ValueError(f"compact builds on refined weights, unlike {self.inputs.weights}")
        with seeded_initialisation(self.recipe.seed):
            network = CompactNetwork(trunk.config())
        network.trunk.load_state_dict(trunk.state_dict())
        return network

    def samples(self, data: Data, network: Trainable) -> Crops:
        """Fill the teachers' cache, and give a new network its projection."""
        assert isinstance(network, CompactNetwork)
        disk = DiskDescriptor(self.inputs.disk_teacher, argument="disk_teacher")
        aliked = AlikedDescriptor(self.inputs.teacher, argument="teacher")
        teachers: Any = torch.nn.ModuleList([disk, aliked]).to(data.processes.device)
        detectors = [BoNeSSST(data.processes.device, w) for w in (network.trunk, "default")]

        def label(raster: Raster) -> dict[str, Tensor]:
            counts = (math.prod(raster.size) // pixels for pixels in PIXELS_PER_KEYPOINT)
            detections = map(BoNeSSST.detect, detectors, (raster, raster), counts)
            points = torch.cat([found.keypoints for found in detections])
            targets = [x.describe(x.prepare(raster), points) for x in teachers]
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
