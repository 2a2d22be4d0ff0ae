"""The refined network, which also moves each corner to a better position and ranks it there."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..candidates import Candidates
from ..shi_tomasi import maxima
from .base import Network, Prediction, pad_to_stride
from .context import Context, conv
from .head import Head

TEMPERATURE = 0.1
PRIOR = -4.0  # the logit that training starts from, as peaks are rare


class RefinedNetwork(Network):
    """Predicts a heatmap at half resolution's cost. A corner moves to the best peak near it.

    Args:
        local: the widths of the first layer and of the others at stride 2.
        channels: the U-Net's widths at strides 4, 8 and 16.
        search: how many pixels a corner looks around on each axis.
        caution: a score is the peak's height times exp(-caution x error).
    """

    name = "refined"
    halo = 112

    def __init__(
        self,
        local: Sequence[int] = (32, 16),
        channels: Sequence[int] = (32, 48, 64),
        search: int = 4,
        caution: float = 0.5,
    ) -> None:
        super().__init__()
        self.local, self.channels, self.search, self.caution = local, channels, search, caution
        self.reach = search + 2
        first, width = local
        self.stem = nn.Conv2d(1, first, 6, stride=2, padding=2)
        self.detail = conv(first, width)
        self.context = Context(width, 2, *channels)
        self.from_fine = nn.Conv2d(channels[0], width, 1)
        self.from_middle = nn.Conv2d(channels[1], width, 1)
        self.mix = conv(width, width)
        self.output = conv(width, 4)
        self.head = Head(25 + width + channels[0] + channels[1], (64, 32))

    def config(self) -> dict[str, Any]:
        widths = {"local": list(self.local), "channels": list(self.channels)}
        return widths | {"search": self.search, "caution": self.caution}

    def forward(self, candidates: Candidates) -> Prediction:
        height, width = candidates.gray.shape[1:]
        # Zeros look like the convolutions' own padding; repeated rows would look like lines.
        gray = pad_to_stride(candidates.gray[:, None].mul(4).sub_(2), "constant")
        gray = gray.to(self.stem.weight.dtype)
        # One channel fits both layouts: these strides choose channels-last for all that follows.
        x = self.detail(self.stem(gray[:, 0, :, :, None].permute(0, 3, 1, 2)).relu_()).relu_()
        fine, middle = self.context(x)
        context = F.interpolate(self.from_middle(middle), scale_factor=2).add_(self.from_fine(fine))
        x = F.interpolate(context, scale_factor=2).add_(x)
        mixed = self.mix(x).relu_()
        x = mixed + x if mixed.requires_grad else mixed.add_(x)
        logits = _unfold_cells(self.output(x))[:, :height, :width].float() + PRIOR
        heatmap = logits.sigmoid()

        peaks, heights = self._climb(candidates, heatmap.detach())
        around = peaks.patches(F.pad(heatmap, (2,) * 4), 5).flatten(1)
        features = [peaks.read(x, 2), peaks.read(fine, 4), peaks.read(middle, 8)]
        errors, covariances, _ = self.head([around.detach() * 4, *features])
        scores = heights * torch.exp(-self.caution * errors.detach())
        offsets = peaks.pixels() - candidates.pixels() + soft_argmax(around)
        ranks = torch.where(heights > 0, scores, -math.inf)
        return Prediction(errors, covariances, ranks, scores, offsets, logits)

    def _climb(self, candidates: Candidates, heatmap: Tensor) -> tuple[Candidates, Tensor]:
        """The highest 5x5 maximum near each candidate, and its height: 0 where there is none."""
        side = 2 * self.search + 1
        tops = F.pad(heatmap * maxima(heatmap, border=2), (self.search,) * 4)
        heights, place = candidates.patches(tops, side).flatten(1).max(1)
        place = torch.where(heights > 0, place, side * side // 2)
        row = place // side
        y, x = candidates.y + row - self.search, candidates.x + place - row * side - self.search
        return replace(candidates, y=y, x=x), heights


def _unfold_cells(cells: Tensor) -> Tensor:
    """(B, 4, h, w) to (B, 2h, 2w): `pixel_shuffle`, which is slow on channels-last tensors."""
    batches, _, height, width = cells.shape
    blocks = cells.permute(0, 2, 3, 1).reshape(batches, height, width, 2, 2)
    return blocks.transpose(2, 3).reshape(batches, 2 * height, 2 * width)


def soft_argmax(around: Tensor) -> Tensor:
    """(M, 25) heights around peaks to (M, 2) sub-pixel offsets, as ALIKED finds them."""
    weights = (around / TEMPERATURE).softmax(1)
    cells = torch.arange(25, device=around.device)
    return torch.stack([(weights * (steps - 2)).sum(1) for steps in (cells % 5, cells // 5)], 1)
