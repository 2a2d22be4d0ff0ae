"""Warped crops of a photograph, with its keypoints and their target descriptors."""

import math
from typing import NamedTuple

import cv2
import numpy as np
import torch
from torch import Tensor

from ...geometry.projective import homogeneous, rotation_2d
from .augmentation import degrade, relight

PIXELS_PER_KEYPOINT = 170

# The standard deviations of a random view.
ANGLE = math.radians(8)
LOG_SCALE = 0.18
LOG_ASPECT = 0.12
PERSPECTIVE = 4e-4


class DescriptorBatch(NamedTuple):
    """B crops with K keypoints each. Slots without a keypoint have a target of zeros."""

    images: Tensor  # (B, 3, S, S)
    keypoints: Tensor  # (B, K, 2)
    targets: Tensor  # (B, K, D)

    def to(self, device: torch.device) -> "DescriptorBatch":
        return DescriptorBatch(*(tensor.to(device) for tensor in self))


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
    slots = side**2 // PIXELS_PER_KEYPOINT
    shown = np.flatnonzero(((moved >= 0) & (moved <= side - 1)).all(1) & (mapped[:, 2] > 0))
    shown = random.permutation(shown)[:slots]
    filled = (np.pad(x[shown], ((0, slots - len(shown)), (0, 0))) for x in (moved, targets))
    return DescriptorBatch(
        *(torch.tensor(x[None]).float() for x in (crop.transpose(2, 0, 1), *filled))
    )


def _random_view(
    size: tuple[int, ...], side: int, strength: float, random: np.random.Generator
) -> np.ndarray:
    """A homography from the image to a crop. Some are nearly a shift, and some are strong."""
    spreads = (
        strength
        * random.uniform(0.3, 1.4)
        * np.array([ANGLE, LOG_SCALE, LOG_ASPECT, PERSPECTIVE, PERSPECTIVE])
    )
    angle, zoom, stretch, *tilt = random.normal(0, spreads)
    axis = random.uniform(0, math.pi)
    view = np.eye(3)
    view[:2, :2] = (
        rotation_2d(angle + axis)
        @ np.diag(np.exp([zoom + stretch, zoom - stretch]))
        @ rotation_2d(-axis)
    )
    view[2, :2] = tilt
    margins = np.minimum(0.4 * side, np.divide(size, 2))
    centre = random.uniform(margins, size - margins)
    return np.asarray(_shift(np.full(2, side / 2)) @ view @ _shift(-centre))


def _shift(by: np.ndarray) -> np.ndarray:
    return np.array([[1, 0, by[0]], [0, 1, by[1]], [0, 0, 1]])
