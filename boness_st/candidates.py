"""The corners that a network chooses among, with the maps that it may read."""

from dataclasses import dataclass, replace

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from . import shi_tomasi


@dataclass(frozen=True)
class Candidates:
    """M pixels in a batch of images, image by image and in reading order."""

    image: Tensor  # (B, 1 or 3, H, W) in [0, 1]
    gray: Tensor  # (B, H, W)
    response: Tensor  # (B, H, W)
    batch: Tensor  # (M,) which image
    y: Tensor  # (M,)
    x: Tensor  # (M,)
    valid: Tensor  # (M,) False in a slot that only fills a fixed shape

    def __getitem__(self, which: Tensor | slice) -> "Candidates":
        batch, y, x, valid = self.batch[which], self.y[which], self.x[which], self.valid[which]
        return replace(self, batch=batch, y=y, x=x, valid=valid)

    def read(self, features: Tensor, stride: int = 1) -> Tensor:
        """(B, C, H / stride, W / stride) at the candidates: (M, C)."""
        rows = features.permute(0, 2, 3, 1).reshape(-1, features.shape[1])
        return rows.index_select(0, self._cells(features, stride))

    def patches(self, padded: Tensor, size: int) -> Tensor:
        """(M, size, size) around the candidates, from (B, H, W) maps padded by `size // 2`."""
        return windows(padded.reshape(-1), self._cells(padded, 1), size, padded.shape[-1])

    def responses(self) -> Tensor:
        """(M,) Shi-Tomasi responses."""
        return self.response.reshape(-1).index_select(0, self._cells(self.response, 1))

    def steps(self) -> Tensor:
        """(M, 2) sub-pixel steps from the candidates' pixels to their corners."""
        return shi_tomasi.newton_step(self.patches(F.pad(self.response, (1,) * 4), 3))[0]

    def pixels(self) -> Tensor:
        """(M, 2) as (x, y), in float32."""
        return torch.stack([self.x, self.y], -1).float()

    def _cells(self, maps: Tensor, stride: int) -> Tensor:
        """The candidates' places among all cells of (B, ..., h, w) maps."""
        y, x = (self.y, self.x) if stride == 1 else (self.y // stride, self.x // stride)
        return (self.batch * maps.shape[-2] + y) * maps.shape[-1] + x


def windows(flat: Tensor, first: Tensor, size: int, width: int) -> Tensor:
    """(M, size, size) windows of flattened rows of `width`, given their (M,) top-left indices."""
    if flat.is_cpu and not flat.requires_grad and not torch.compiler.is_compiling():
        # A view of all windows, with each row as one opaque item, needs no index for each pixel.
        values, item = flat.numpy(), flat.element_size()
        count = len(flat) - (size - 1) * (width + 1)
        rows = np.ndarray((count, size), f"V{size * item}", values, 0, (item, width * item))
        return torch.from_numpy(rows[first.numpy()].view(values.dtype).reshape(-1, size, size))
    steps = torch.arange(size, device=flat.device)
    cells = first[:, None] + (steps[:, None] * width + steps).flatten()
    return flat.index_select(0, cells.flatten()).view(-1, size, size)


def propose(
    image: Tensor, *, nms_radius: int = 2, min_response: float = 0.0, fixed_shape: bool = False
) -> Candidates:
    """The Shi-Tomasi maxima of (B, 1 or 3, H, W) float32 images, at least 2 px from the edge.

    With `fixed_shape` no value has to reach the host: each image gets one slot for every 5x5
    pixels, and the strongest maxima take them. That is twice what a photograph needs; only a fine
    periodic pattern has more.
    """
    gray = shi_tomasi.to_gray(image)
    response = shi_tomasi.response(gray)
    batches, height, width = response.shape
    peaks = shi_tomasi.maxima(response, nms_radius, min_response, border=shi_tomasi.REACH)
    if fixed_shape:
        cell = 3 if nms_radius == 1 else max(5, nms_radius + 1)
        slots = (height // cell + 1) * (width // cell + 1)
        strongest = torch.where(peaks, response, 0.0).flatten(1).topk(slots).indices.sort().values
        valid = peaks.flatten(1).gather(1, strongest).flatten()
        starts = torch.arange(batches, device=image.device)[:, None] * (height * width)
        index = (strongest + starts).flatten()
    else:
        index = _nonzero(peaks)
        valid = torch.ones_like(index, dtype=torch.bool)
    row = index // width
    batch = row // height
    return Candidates(
        image, gray, response, batch, row - batch * height, index - row * width, valid
    )


def _nonzero(mask: Tensor) -> Tensor:
    if mask.device.type == "cpu":  # NumPy skips runs of zeros, which is four times faster
        return torch.from_numpy(np.flatnonzero(mask.numpy()))
    return mask.flatten().nonzero()[:, 0]
