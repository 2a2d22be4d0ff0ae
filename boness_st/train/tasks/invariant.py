"""`invariant`: two views of a photograph must agree on each angle, and on each descriptor."""

import math
from collections.abc import Sequence
from functools import cache, cached_property
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
import torch
from numpy import ndarray
from numpy.random import Generator
from torch import Tensor

from ..._support.ops import resize_points, squared_distances
from ...detect.detector import BoNeSSST
from ...features import Extractor
from ...image import Raster
from ...networks import Trainable
from ...networks.invariant import BINS, GRIDS, RINGS, Maps, octaves, peak, rotations, sample
from ..data.crops import Crops
from .base import Outcome, Predict, Task

MAX_SIZE = 640
CANDIDATES, KEYPOINTS = 1536, 448
"""A pair of views has this many keypoints, drawn from the photograph's best candidates."""
MIN_SCALE, MAX_SCALE = 0.55, 1.5
MAX_NOISE = 0.015
BLURRED_SHARE = 0.35

# The standard deviations of a view.
LOG_SCALE = 0.2
LOG_GAMMA = 0.35
LOG_SHADE = 0.22
POSITION = 0.5  # pixels
FRAME_LOG_TILT, FRAME_LOG_SCALE = 0.22, 0.06

CONCENTRATION = 14
"""The concentration of the von Mises kernel within which two angles agree."""
MIN_AGREEMENT = 0.03
"""Bounds the loss of a keypoint that has no clear direction."""
MAX_DISAGREEMENT = 0.6
"""Radians. If the views' own angles differ by more, both are described at the first one's."""
ANGLE_NOISE = 0.15
UPRIGHT_EVERY = 4
"""One pair in this many is described upright, as under `oriented=False`."""
TEMPERATURE = 0.07
MIN_NEGATIVE_DISTANCE = 3
"""Pixels. A nearer keypoint shows the same feature, and is no negative."""


class View(NamedTuple):
    """The image is not warped. Each keypoint's frame tilts its samples instead."""

    maps: Maps
    keypoints: Tensor  # (1, K, 2)
    frames: Tensor  # (1, K, 2, 2)


Views = tuple[View, View]


class RelitViews(Crops):
    @cached_property
    def _detector(self) -> BoNeSSST:
        return BoNeSSST("cpu")

    @cached_property
    def _keypoints(self) -> dict[Path, ndarray]:
        return {}

    def batch(self, crops: Sequence[Views]) -> Sequence[Views]:
        return crops  # their sizes differ, so they cannot be stacked

    def crop(self, path: Path, random: Generator) -> Views:
        photo = self._load(path)
        if path not in self._keypoints:
            self._keypoints[path] = self._detector.detect(photo, CANDIDATES).keypoints.numpy()
        keypoints = random.permutation(self._keypoints[path])[:KEYPOINTS]
        gray = np.asarray(photo.pixels)[..., 0]
        return random_view(gray, keypoints, random), random_view(gray, keypoints, random)

    def _read(self, path: Path) -> Raster:
        gray = super()._read(path).gray()
        if (zoom := MAX_SIZE / max(gray.shape)) < 1:
            size = [max(1, round(zoom * side)) for side in gray.shape[::-1]]
            gray = cv2.resize(gray, size, interpolation=cv2.INTER_AREA)
        return Raster(np.rint(255 * gray).astype(np.uint8)[..., None], 0, 255)


def random_view(gray: ndarray, keypoints: ndarray, random: Generator) -> View:
    """A resized and relit copy of a uint8 image, with its keypoints a little off."""
    old = np.array(gray.shape[::-1])
    zoom = np.clip(math.exp(random.normal(0, LOG_SCALE)), MIN_SCALE, MAX_SCALE)
    width, height = size = np.ceil(old * zoom).astype(int).tolist()
    keypoints = resize_points(keypoints, size / old) + random.normal(0, POSITION, keypoints.shape)

    curve = np.linspace(0, 1, 256) ** math.exp(random.normal(0, LOG_GAMMA))
    curve = (curve * random.uniform(0.5, 1.2)).astype(np.float32)
    shade = np.exp(random.normal(0, LOG_SHADE, random.integers(2, 14, 2))).astype(np.float32)
    image = np.minimum(cv2.LUT(cv2.resize(gray, size), curve) * cv2.resize(shade, size), 1)
    if random.random() < BLURRED_SHARE:
        image = cv2.GaussianBlur(image, (5, 5), random.uniform(0.4, 1.3))
    y, x = random.integers(64, size=2)
    image += _noise()[y : y + height, x : x + width] * np.float32(random.uniform(0, MAX_NOISE))

    tilt, scale = np.exp(random.normal(0, [FRAME_LOG_TILT, FRAME_LOG_SCALE], keypoints.shape)).T
    axes = rotations(torch.from_numpy(random.uniform(0, math.pi, len(keypoints))))
    stretch = torch.from_numpy(np.stack([tilt * scale, scale / tilt], 1))
    frames = (axes * stretch[:, None]) @ axes.mT
    maps = octaves(torch.from_numpy(image)[None])
    return View(maps, torch.from_numpy(keypoints).float()[None], frames.float()[None])


@cache
def _noise() -> ndarray:
    """Each view takes a window of this, as drawing its own would take longer than a step."""
    side = math.ceil(MAX_SIZE * MAX_SCALE) + 64
    return np.random.default_rng(0).standard_normal((side, side), np.float32)


class InvariantTask(Task):
    usage = "Extractor('invariant', {!r})"
    has_descriptor = True
    crops = RelitViews

    @property
    def fields(self) -> list[str]:
        return [name for name in super().fields if name not in ("crop", "augment")]

    def loss(self, predict: Predict, batch: list[Views], generator: torch.Generator) -> Outcome:
        losses = []
        for views in batch:
            upright = torch.randint(UPRIGHT_EVERY, (), generator=generator) == 0
            compass, angles = compass_loss(predict, views, generator)
            noise = ANGLE_NOISE * torch.randn(angles.shape, generator=generator).to(angles)
            agree = torch.cos(angles[0] - angles[1]) > math.cos(MAX_DISAGREEMENT)
            angles = noise if upright else torch.where(agree, angles, angles[0] + noise)
            first, second = (
                predict(sample(maps, GRIDS, keypoints, frames @ rotations(angle)))[0]
                for (maps, keypoints, frames), angle in zip(views, angles, strict=True)
            )
            each = compass + contrastive_loss(first, second, views[0].keypoints[0])
            losses.append(each.sum() / max(len(each), 1))
        total = torch.stack(losses).sum()
        count = sum(first.keypoints.shape[1] > 0 for first, _ in batch)
        return Outcome(total, total.new_tensor(count), total.new_empty(0), total.new_empty(0))

    def model(self, network: Trainable) -> Extractor:
        return Extractor(network, device=next(network.parameters()).device)


def compass_loss(
    predict: Predict, views: Views, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """(K,) how unlikely the two views' directions are to agree; and their (2, K) angles.

    The second view's rings start at a random angle, so a constant direction gains nothing.
    """
    device = views[0].keypoints.device
    starts = (torch.rand((), generator=generator) * torch.tensor([0, 2 * math.pi])).to(device)
    first, second = histograms = [
        predict(sample(maps, RINGS, keypoints, frames @ rotations(start)))[0]
        for (maps, keypoints, frames), start in zip(views, starts, strict=True)
    ]
    bins = torch.arange(BINS, device=device) * (2 * math.pi / BINS)
    kernel = torch.exp(CONCENTRATION * (torch.cos(bins[:, None] - bins - starts[1]) - 1))
    agreement = (first.exp() @ kernel * second.exp()).sum(1)
    angles = peak(torch.stack(histograms).detach()) + starts[:, None]
    return -(agreement + MIN_AGREEMENT).log(), angles


def contrastive_loss(first: Tensor, second: Tensor, keypoints: Tensor) -> Tensor:
    """(K,) InfoNCE in both directions, of (K, D) descriptors whose rows correspond."""
    others = ~torch.eye(len(first), dtype=torch.bool, device=first.device)
    close = others & (squared_distances(keypoints, keypoints) < MIN_NEGATIVE_DISTANCE**2)
    logits = (first @ second.T / TEMPERATURE).masked_fill(close, -1e4)
    return (logits.logsumexp(0) + logits.logsumexp(1)) / 2 - logits.diagonal()
