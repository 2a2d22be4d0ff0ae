"""A checked image that stays in its own type, and becomes float a window at a time."""

from dataclasses import dataclass, replace

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .orientation import Turn

Pixels = np.ndarray | Tensor
ALL = slice(None)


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

    @property
    def size(self) -> tuple[int, int]:
        """(width, height)."""
        return int(self.pixels.shape[1]), int(self.pixels.shape[0])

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
        return colour.flip(0) if self.bgr else colour

    def turned(self, turn: Turn) -> "Raster":
        """A file's pixels in another frame, without a copy."""
        return replace(self, pixels=turn.pixels(np.asarray(self.pixels)))

    def shrunk(self, max_size: int | None) -> "Raster":
        """With the longer side at most `max_size`, by an antialiased bilinear filter."""
        width, height = self.size
        if max_size is None or max(width, height) <= max_size:
            return self
        new_width, new_height = (max(1, round(s * max_size / max(self.size))) for s in self.size)
        # One axis at a time, so that only a stripe of the full image is ever float.
        step = max(1, 2**22 // width)
        stripes = (self.window(slice(top, top + step)) for top in range(0, height, step))
        narrow = torch.cat([_resize(part, part.shape[1], new_width) for part in stripes], 1)
        pixels = _resize(narrow, new_height, new_width).permute(1, 2, 0)
        return replace(self, pixels=pixels, black=0.0, white=1.0, bgr=False)


def _resize(image: Tensor, height: int, width: int) -> Tensor:
    return F.interpolate(image[None], (height, width), mode="bilinear", antialias=True)[0]


def _to_planes(pixels: Pixels, device: torch.device | str) -> Tensor:
    """A (C, H, W) float copy: float32, or float64 where that would lose digits before scaling."""
    wide = pixels.dtype.itemsize > 4 or "int32" in str(pixels.dtype)
    if isinstance(pixels, Tensor):
        dtype = torch.float64 if wide and not pixels.is_mps else torch.float32
        planes = pixels.permute(2, 0, 1).to(dtype, copy=True, memory_format=torch.contiguous_format)
    else:
        kind = np.float64 if wide else np.float32
        planes = torch.from_numpy(np.array(pixels.transpose(2, 0, 1), kind, order="C"))
    return planes.to(device, torch.float32 if torch.device(device).type == "mps" else None)
