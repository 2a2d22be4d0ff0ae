"""The eight EXIF orientations, for pixels and for points."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class Orientation(NamedTuple):
    """Swap the axes or not, then mirror each or not."""

    swap: bool
    mirror_x: bool
    mirror_y: bool

    def inverse(self) -> "Orientation":
        return Orientation(True, self.mirror_y, self.mirror_x) if self.swap else self

    def pixels(self, pixels: np.ndarray) -> np.ndarray:
        """A reoriented view of (H, W, C)."""
        pixels = pixels.swapaxes(0, 1) if self.swap else pixels
        return pixels[:: -1 if self.mirror_y else 1, :: -1 if self.mirror_x else 1]

    def size(self, size: tuple[int, int]) -> tuple[int, int]:
        """The (width, height) afterwards."""
        return (size[1], size[0]) if self.swap else size

    def points(self, points: Tensor, size: tuple[int, int]) -> Tensor:
        """Map (N, 2) points of an image whose size was `size`."""
        x, y = (points.flip(-1) if self.swap else points).unbind(-1)
        width, height = self.size(size)
        x = width - 1 - x if self.mirror_x else x
        y = height - 1 - y if self.mirror_y else y
        return torch.stack([x, y], -1)

    def angles(self, angles: Tensor) -> Tensor:
        """Map directions, in radians from the x axis towards y."""
        angles = math.pi / 2 - angles if self.swap else angles
        angles = math.pi - angles if self.mirror_x else angles
        return wrapped(-angles if self.mirror_y else angles)

    def covariances(self, covariances: Tensor) -> Tensor:
        """Map (N, 2, 2) covariances."""
        sign = -1 if self.mirror_x != self.mirror_y else 1
        swapped = covariances.flip(-1, -2) if self.swap else covariances
        return swapped * swapped.new_tensor([[1, sign], [sign, 1]])


def wrapped(angles: Tensor) -> Tensor:
    """In [0, 2π). A remainder alone may round up to 2π."""
    return angles % (2 * math.pi) % (2 * math.pi)


TO_UPRIGHT = {
    1: Orientation(False, False, False),
    2: Orientation(False, True, False),
    3: Orientation(False, True, True),
    4: Orientation(False, False, True),
    5: Orientation(True, False, False),
    6: Orientation(True, True, False),
    7: Orientation(True, True, True),
    8: Orientation(True, False, True),
}
"""From the stored frame to the upright one, by the value of the EXIF tag."""


def valid_orientation(tag: object) -> int:
    """The tag's value. Like viewers, take a missing or meaningless one for upright."""
    return int(tag) if isinstance(tag, int) and tag in TO_UPRIGHT else 1
