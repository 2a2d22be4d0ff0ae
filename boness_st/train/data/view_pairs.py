"""Two synthetic views of one photograph, each as another camera would take it."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
import torch
from numpy import ndarray
from numpy.random import Generator
from torch import Tensor

from ...geometry.projective import rotation_2d
from ...image import Raster
from ...image.raster import to_gray
from .crops import Crops, degrade, shade, sharpen

MAX_ZOOM = 2.0
MAX_TILT = 1.5
"""The second view is up to that much smaller, and squeezed by up to this much on one axis."""
ROTATED_SHARE = 0.25
"""The share of pairs that differ by any angle. They keep points from drifting off features."""
CHECKERBOARD_SHARE = 0.03
"""Photographs hold few exact, drawn corners, and calibration targets hold nothing else."""


class ViewPairs(NamedTuple):
    """B pairs of grey views. The second of each is the coarser."""

    images: Tensor  # (B, 2, S, S)
    affines: Tensor  # (B, 2, 2, 3) from each view to the other
    upright: Tensor  # (B,) whether descriptors can match the two


class PairedCrops(Crops):
    def crop(self, path: Path, random: Generator) -> ViewPairs:
        side, drawn = self.recipe.crop, random.random() < CHECKERBOARD_SHARE
        photo = checkerboard(2 * side, random) if drawn else np.squeeze(self._load(path).pixels, 2)
        upright = not drawn and random.random() >= ROTATED_SHARE
        to_photo = random_views(photo.shape[::-1], side, random, upright=upright)
        images = [render(photo, view, side) for view in to_photo]
        if self.recipe.augment:
            images = [degrade(sharpen(shade(image, random), random), random) for image in images]
        both = torch.from_numpy(np.stack(images)).float()
        both = 1 - both if random.random() < self.recipe.invert else both
        affines = torch.from_numpy(np.linalg.inv(to_photo[::-1]) @ to_photo)[:, :2].float()
        return ViewPairs(both, affines, torch.tensor(upright))

    def _read(self, path: Path) -> Raster:
        """Read in 8-bit grey, so that more photographs fit the cache."""
        gray = to_gray(super()._read(path).window())
        return Raster(gray.mul(255).round().byte().numpy()[..., None], 0, 255)


def random_views(size: Sequence[int], side: int, random: Generator, *, upright: bool) -> ndarray:
    """(2, 3, 3) affine maps from two crops of this side to a photograph of `size`."""

    def mirror() -> ndarray:
        return np.diag([random.choice([-1, 1]), 1])

    def up_to(factor: float) -> float:
        return float(factor ** (random.random() ** 1.5))  # small changes are the commoner

    first = mirror() * random.uniform(0.85, 1.15) @ rotation_2d(random.normal(0, 0.05))
    axis = rotation_2d(random.choice([0, random.uniform(0, math.pi)]))
    tilt = axis @ np.diag([up_to(MAX_TILT), 1]) @ axis.T
    second = first @ rotation_2d(random.normal(0, math.radians(10))) @ tilt * up_to(MAX_ZOOM)
    if not upright:
        second = second @ rotation_2d(random.uniform(0, 2 * math.pi)) @ mirror()

    margins = np.minimum(0.55 * side, np.divide(size, 2))
    centre = random.uniform(margins, size - margins)
    views = np.stack([np.eye(3), np.eye(3)])
    views[:, :2, :2] = first, second
    views[:, :2, 2] = centre - views[:, :2, :2] @ np.full(2, (side - 1) / 2)
    views[1, :2, 2] += random.uniform(-8, 8, 2)
    return views


def render(photo: ndarray, view: ndarray, side: int) -> ndarray:
    """The crop that `view` maps to a uint8 photograph, in [0, 1]. Its edges are mirrored."""
    halving = np.array([[0.5, 0, -0.25], [0, 0.5, -0.25], [0, 0, 1]])  # supersample 2x2
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    warp = (view @ halving)[:2]
    fine = cv2.warpAffine(photo, warp, (2 * side, 2 * side), None, flags, cv2.BORDER_REFLECT)
    return cv2.resize(fine, (side, side), interpolation=cv2.INTER_AREA) / np.float32(255)


def checkerboard(side: int, random: Generator) -> ndarray:
    """A uint8 board of dark and bright squares. Some have random squares, as markers do."""
    square = int(random.integers(8, 48))
    shape = (side // square + 1,) * 2
    bright = random.integers(2, size=shape) if random.random() < 0.3 else sum(np.indices(shape)) % 2
    levels = np.where(bright, random.integers(150, 256), random.integers(80)).astype(np.uint8)
    return levels.repeat(square, 0).repeat(square, 1)
