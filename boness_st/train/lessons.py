"""The compact descriptor's objective: what two teachers see in a photograph, from a worse view."""

import math
from collections.abc import Callable
from typing import NamedTuple

import cv2
import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..matching.projective import homogeneous
from .crops import degrade
from .loss import Outcome

PIXELS_A_SLOT = 170
TURN, ZOOM, STRETCH, TILT = math.radians(8), 0.18, 0.12, 4e-4
"""The standard deviations of a view's angle, log scale, log aspect ratio and perspective."""
GRAY_SHARE = 0.12


class Lesson(NamedTuple):
    """B crops with K keypoints each. Slots without a keypoint have a target of zeros."""

    images: Tensor  # (B, 3, S, S)
    keypoints: Tensor  # (B, K, 2)
    targets: Tensor  # (B, K, D)

    def to(self, device: torch.device) -> "Lesson":
        return Lesson(*(tensor.to(device) for tensor in self))


def make_lesson(
    image: np.ndarray,
    keypoints: np.ndarray,
    targets: np.ndarray,
    side: int,
    augment: bool,
    random: np.random.Generator,
) -> Lesson:
    """One crop of an (H, W, 3) uint8 image, with those of its keypoints that the crop shows."""
    view = _random_view(image.shape[1::-1], side, float(augment), random)
    crop = cv2.warpPerspective(image, view, (side, side), borderMode=cv2.BORDER_REFLECT_101)
    crop = crop / np.float32(255)
    crop = degrade(relight(crop, random), random) if augment else crop
    mapped = homogeneous(keypoints) @ view.T
    moved = mapped[:, :2] / mapped[:, 2:]
    slots = side**2 // PIXELS_A_SLOT
    shown = np.flatnonzero(((moved >= 0) & (moved <= side - 1)).all(1) & (mapped[:, 2] > 0))
    shown = random.permutation(shown)[:slots]
    filled = (np.pad(x[shown], ((0, slots - len(shown)), (0, 0))) for x in (moved, targets))
    return Lesson(*(torch.tensor(x[None]).float() for x in (crop.transpose(2, 0, 1), *filled)))


def _random_view(
    size: tuple[int, ...], side: int, strength: float, random: np.random.Generator
) -> np.ndarray:
    """A homography from the image to a crop. Some are nearly plain, and some are strong."""
    spreads = strength * random.uniform(0.3, 1.4) * np.array([TURN, ZOOM, STRETCH, TILT, TILT])
    turn, zoom, stretch, *tilt = random.normal(0, spreads)
    axis = random.uniform(0, math.pi)
    view = np.eye(3)
    view[:2, :2] = (
        _turn(turn + axis) @ np.diag(np.exp([zoom + stretch, zoom - stretch])) @ _turn(-axis)
    )
    view[2, :2] = tilt
    margins = np.minimum(0.4 * side, np.divide(size, 2))
    centre = random.uniform(margins, size - margins)
    return np.asarray(_shift(np.full(2, side / 2)) @ view @ _shift(-centre))


def _turn(angle: float) -> np.ndarray:
    return np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])


def _shift(by: np.ndarray) -> np.ndarray:
    return np.array([[1, 0, by[0]], [0, 1, by[1]], [0, 0, 1]])


def relight(image: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """An RGB image under another tone curve, colour of light and shading. Some come out grey."""
    shading = random.normal(0, random.uniform(0, 0.3), (4, 4, 1)) + random.normal(0, 0.08, 3)
    gains = cv2.resize(np.exp(shading).astype(np.float32), image.shape[1::-1])
    image = np.minimum(cv2.pow(image, math.exp(random.normal(0, 0.25))) * gains, 1)
    saturation = 0 if random.random() < GRAY_SHARE else random.uniform(0.6, 1.3)
    return np.clip(cv2.transform(image, saturation * np.eye(3) + (1 - saturation) / 3), 0, 1)


def lesson_loss(network: Callable[[Tensor, Tensor], Tensor], lesson: Lesson) -> Outcome:
    """One less the cosine to the teachers' descriptors, over all keypoints of the batch."""
    taught = lesson.targets.any(-1)
    losses = 1 - F.cosine_similarity(network(lesson.images, lesson.keypoints), lesson.targets, -1)
    count = losses.new_tensor(len(losses))
    loss = (losses * taught).sum() / taught.sum().clamp_min(1)
    return Outcome(loss * count, count, losses.new_empty(0), losses.new_empty(0))
