"""A checked image that stays in its own type, and its eight EXIF orientations."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support import ops
from .._support.devices import send

Pixels = np.ndarray | Tensor
ALL = slice(None)
LUMA = 0.2125, 0.7154, 0.0721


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
    """Wrap angles to [0, 2π). A remainder alone may round up to 2π."""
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


@dataclass(frozen=True)
class Raster:
    """(H, W, C) pixels: grey, grey and alpha, RGB or RGBA. They are never written to."""

    pixels: Pixels
    black: float
    white: float
    opaque: float = 1.0  # the alpha of an opaque pixel
    bgr: bool = False
    exif_orientation: int = 1
    upright: bool = True  # False if the pixels are in the file's stored frame
    missing: np.ndarray | None = None  # (H, W) booleans, True at nodata pixels
    focal_length: float | None = None  # by EXIF, over the diagonal

    @property
    def size(self) -> tuple[int, int]:
        """(width, height)."""
        return int(self.pixels.shape[1]), int(self.pixels.shape[0])

    @property
    def device(self) -> torch.device:
        """Where the pixels lie."""
        return self.pixels.device if isinstance(self.pixels, Tensor) else torch.device("cpu")

    def window(
        self, rows: slice = ALL, columns: slice = ALL, device: torch.device | str = "cpu"
    ) -> Tensor:
        """A new (1 or 3, h, w) float32 tensor in [0, 1]. Transparent parts lie on white."""
        values = _to_planes(self.pixels[rows, columns], device)
        colour = values[: 1 if len(values) < 3 else 3]
        if self.black:
            colour.sub_(self.black)
        colour = colour.div_(self.white - self.black).float()
        if (self.black, self.white) != (0, 255) or "uint8" not in str(self.pixels.dtype):
            colour.clamp_(0, 1)
        if len(values) in (2, 4):
            alpha = values[-1].div_(self.opaque).clamp_(0, 1).float()
            colour = colour.mul_(alpha).add_(1 - alpha)
        return send(colour.flip(0) if self.bgr else colour, device)

    def gray(self) -> np.ndarray:
        """(H, W) float32 in [0, 1]. It is converted in stripes, to bound the memory."""
        (width, height), step = self.size, max(1, 2**16 // self.size[0])
        gray = np.empty((height, width), np.float32)
        for top in range(0, height, step):
            gray[top : top + step] = self._gray_stripe(slice(top, top + step))
        return gray

    def _gray_stripe(self, rows: slice) -> Pixels:
        is_bytes = self.pixels.dtype == np.uint8 and (self.black, self.white) == (0, 255)
        if not is_bytes or self.pixels.shape[2] != 3:
            return to_gray(self.window(rows))
        weights = np.array(LUMA[::-1] if self.bgr else LUMA, np.float32) / 255
        pixels = np.asarray(self.pixels[rows], np.float32)
        return (pixels.reshape(-1, 3) @ weights).reshape(pixels.shape[:2])

    def turned(self, turn: Orientation) -> "Raster":
        """A file's pixels in another frame, without a copy."""
        missing = None if self.missing is None else turn.pixels(self.missing)
        return replace(self, pixels=turn.pixels(np.asarray(self.pixels)), missing=missing)

    def without(self, missing: np.ndarray) -> "Raster":
        """A file's pixels with the `missing` ones noted, and filled with a value of the others."""
        missing = missing if self.missing is None else missing | self.missing
        if not missing.any():
            return self
        pixels = np.array(self.pixels)
        others = pixels[~missing]
        sample = np.sort(others[:: len(others) // 10_000 + 1], 0)
        pixels[missing] = sample[len(sample) // 2] if len(sample) else 0  # the median
        return replace(self, pixels=pixels, missing=missing)

    def shrunk(self, max_size: int | None, device: torch.device | None = None) -> "Raster":
        """Shrink the longer side to at most `max_size`, by an antialiased bilinear filter.

        The work is done on `device`, or where the pixels lie.
        """
        width, height = self.size
        if max_size is None or max(width, height) <= max_size:
            return self
        new_width, new_height = (max(1, round(s * max_size / max(self.size))) for s in self.size)
        # One axis at a time, so that only a stripe of the full image is float, and fits the cache.
        step, device = max(1, 2**19 // width), device or self.device
        channels = 1 if self.pixels.shape[2] < 3 else 3
        narrow = torch.empty(channels, height, new_width, dtype=torch.float32, device=device)
        for top in range(0, height, step):
            stripe = self.window(slice(top, top + step), ALL, device)
            narrow[:, top : top + step] = ops.shrink(stripe, (stripe.shape[1], new_width))
        pixels = ops.shrink(narrow, (new_height, new_width)).permute(1, 2, 0)
        return replace(self, pixels=pixels, black=0.0, white=1.0, bgr=False, missing=None)


def to_gray(image: ops.Array) -> ops.Array:
    """(..., 1 or 3, H, W) to (..., H, W). Three equal channels give exactly that channel."""
    if image.shape[-3] == 1:
        return image[..., 0, :, :]
    red, green, blue = (image[..., channel, :, :] for channel in range(3))
    return (red - green) * LUMA[0] + (blue - green) * LUMA[2] + green


def _to_planes(pixels: Pixels, device: torch.device | str) -> Tensor:
    """A (C, H, W) float copy. Pixels travel to the device in their own, smaller type.

    Types with more digits than float32 become float64 where they lie, as MPS has none.
    """
    wide = pixels.dtype.itemsize > 4 or "int32" in getattr(pixels.dtype, "name", str(pixels.dtype))
    if isinstance(pixels, np.ndarray):
        planes = pixels.transpose(2, 0, 1)
        if wide or (planes.itemsize > 1 and torch.device(device).type == "cpu"):
            return torch.from_numpy(np.array(planes, np.float64 if wide else np.float32, order="C"))
        pixels = torch.from_numpy(np.array(planes, planes.dtype.newbyteorder("="), order="C"))
    else:
        pixels = pixels.permute(2, 0, 1)
    if pixels.dtype == torch.uint16:  # which MPS lacks too
        return (send(pixels.view(torch.int16), device).int() & 0xFFFF).float().contiguous()
    pixels = pixels if wide else send(pixels, device)
    dtype = torch.float64 if wide and not pixels.is_mps else torch.float32
    return pixels.to(dtype, copy=True, memory_format=torch.contiguous_format)
