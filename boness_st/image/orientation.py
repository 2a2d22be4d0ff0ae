"""The eight EXIF orientations, for pixels and for points."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class Turn(NamedTuple):
    """Swap the axes or not, then mirror each or not."""

    swap: bool
    mirror_x: bool
    mirror_y: bool

    def inverse(self) -> "Turn":
        return Turn(True, self.mirror_y, self.mirror_x) if self.swap else self

    def pixels(self, pixels: np.ndarray) -> np.ndarray:
        """A turned view of (H, W, C)."""
        pixels = pixels.swapaxes(0, 1) if self.swap else pixels
        return pixels[:: -1 if self.mirror_y else 1, :: -1 if self.mirror_x else 1]

    def size(self, size: tuple[int, int]) -> tuple[int, int]:
        """The (width, height) after the turn."""
        return (size[1], size[0]) if self.swap else size

    def points(self, points: Tensor, size: tuple[int, int]) -> Tensor:
        """Turn (N, 2) points of an image that has `size` before the turn."""
        x, y = (points.flip(-1) if self.swap else points).unbind(-1)
        width, height = self.size(size)
        x = width - 1 - x if self.mirror_x else x
        y = height - 1 - y if self.mirror_y else y
        return torch.stack([x, y], -1)

    def covariances(self, covariances: Tensor) -> Tensor:
        """Turn (N, 2, 2) covariances."""
        sign = -1 if self.mirror_x != self.mirror_y else 1
        turned = covariances.flip(-1, -2) if self.swap else covariances
        return turned * turned.new_tensor([[1, sign], [sign, 1]])


TO_UPRIGHT = {
    1: Turn(False, False, False),
    2: Turn(False, True, False),
    3: Turn(False, True, True),
    4: Turn(False, False, True),
    5: Turn(True, False, False),
    6: Turn(True, True, False),
    7: Turn(True, True, True),
    8: Turn(True, False, True),
}
"""From the stored frame to the upright one, by the value of the EXIF tag."""


def valid_orientation(tag: object) -> int:
    """The tag's value. Like viewers, take a missing or meaningless one for upright."""
    return int(tag) if isinstance(tag, int) and tag in TO_UPRIGHT else 1
