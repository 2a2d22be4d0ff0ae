"""The corners that a network chooses among, with the maps that it may read."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._support import ops
from ..._support.records import replace
from ...image.raster import to_gray
from . import shi_tomasi


@dataclass(frozen=True)
class Candidates:
    """What a `Network` is given: B images, and M corner pixels in them, in reading order."""

    image: Tensor  # (B, 1 or 3, H, W) in [0, 1]
    gray: Tensor  # (B, H, W)
    response: Tensor  # (B, H, W)
    batch: Tensor  # (M,) which image
    y: Tensor  # (M,)
    x: Tensor  # (M,)
    valid: Tensor  # (M,) False in an empty slot

    def __getitem__(self, which: Tensor | slice) -> "Candidates":
        batch, y, x, valid = self.batch[which], self.y[which], self.x[which], self.valid[which]
        return replace(self, batch=batch, y=y, x=x, valid=valid)

    def read(self, features: Tensor, stride: int = 1) -> Tensor:
        """(B, C, H / stride, W / stride) at the candidates: (M, C)."""
        rows = features.permute(0, 2, 3, 1).reshape(-1, features.shape[1])
        return rows.index_select(0, self._cells(features, stride))

    def patches(self, padded: Tensor, size: int) -> Tensor:
        """(M, size, size) around the candidates, from (B, H, W) maps padded by `size // 2`."""
        return ops.windows(padded.reshape(-1), self._cells(padded, 1), size, padded.shape[-1])

    def responses(self) -> Tensor:
        """(M,) Shi-Tomasi responses."""
        return self.response.reshape(-1).index_select(0, self._cells(self.response, 1))

    def steps(self, *, clamp: bool = False) -> Tensor:
        """(M, 2) sub-pixel steps (Eq. 12). One of 0.5 px or more is dropped, or else clamped."""
        around = self.patches(F.pad(self.response, (1,) * 4), 3)
        return shi_tomasi.clamped_step(around) if clamp else shi_tomasi.newton_step(around)[0]

    def pixels(self) -> Tensor:
        """(M, 2) as (x, y), in float32."""
        return torch.stack([self.x, self.y], -1).float()

    def _cells(self, maps: Tensor, stride: int) -> Tensor:
        """The candidates' places among all cells of (B, ..., h, w) maps."""
        y, x = (self.y, self.x) if stride == 1 else (self.y // stride, self.x // stride)
        return ops.flat_index(self.batch, y, x, *maps.shape[-2:])


def propose(
    image: Tensor, nms_radius: int = 2, min_response: float = 0.0, within: Tensor | None = None
) -> Candidates:
    """The Shi-Tomasi maxima of (B, 1 or 3, H, W) float32 images, at least 2 px from the edge.

    Every image gets the same number of slots. Where counting the maxima would need a host
    synchronisation, that is one for every 5x5 pixels: twice what a photograph needs.

    Args:
        within: (H, W) booleans; no candidate lies outside them.
    """
    gray = to_gray(image)
    response = shi_tomasi.response(gray)
    batches, height, width = response.shape
    peaks = shi_tomasi.maxima(response, nms_radius, min_response, border=shi_tomasi.RADIUS)
    peaks = peaks if within is None else peaks & within
    cell = 3 if nms_radius == 1 else max(5, nms_radius + 1)
    slots = (height // cell + 1) * (width // cell + 1)
    index, valid = ops.peak_slots(peaks.flatten(1), response.flatten(1), slots)
    batch = torch.arange(batches, device=image.device)[:, None].expand_as(index).flatten()
    y = index.flatten() // width
    return Candidates(image, gray, response, batch, y, index.flatten() - y * width, valid.flatten())
