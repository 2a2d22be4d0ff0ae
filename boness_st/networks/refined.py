"""The refined network, which also moves each corner to a better position and ranks it there."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch.nn.functional as F
from torch import Tensor, nn

from ..candidates import Candidates
from ..devices import argmax_of_rows
from .base import Network, Prediction, pad_to_stride
from .context import Context, conv
from .head import Head, gray_patches

PRIOR = -4.0  # the logit that training starts from, as peaks are rare
PATCH = 11
LEAST_CONTRAST = 0.02
MOST_STEP = 2  # pixels that the head may add on each axis


class RefinedNetwork(Network):
    """A corner moves to the best pixel of a heatmap near it. There a head places and ranks it.

    Args:
        local: the widths of the first layer and of the others at stride 2.
        channels: the U-Net's widths at strides 4, 8 and 16.
        hidden: the head's widths.
        search: how many pixels a corner looks around on each axis.
        caution: a score is the point's merit times exp(-caution x error).
    """

    name = "refined"
    halo = 112

    def __init__(
        self,
        local: Sequence[int] = (32, 16),
        channels: Sequence[int] = (32, 48, 96),
        hidden: Sequence[int] = (128, 64),
        search: int = 3,
        caution: float = 0.1,
    ) -> None:
        super().__init__()
        self.local, self.channels, self.hidden = local, channels, hidden
        self.search, self.caution, self.reach = search, caution, search + MOST_STEP
        first, width = local
        self.stem = nn.Conv2d(1, first, 6, stride=2, padding=2)
        self.detail = conv(first, width)
        self.mix = conv(width, width)
        self.output = nn.Conv2d(width, 16, 4, stride=2, padding=1)
        self.context = Context(width, 2, *channels)
        self.head = Head(PATCH**2 + 25 + width + channels[0] + channels[1], hidden, extra=3)

    def config(self) -> dict[str, Any]:
        widths = {name: list(getattr(self, name)) for name in ("local", "channels", "hidden")}
        return widths | {"search": self.search, "caution": self.caution}

    def forward(self, candidates: Candidates) -> Prediction:
        height, width = candidates.gray.shape[1:]
        local = self._local_features(candidates.gray)
        fine, middle = self.context(local)
        logits = _unfold_cells(self.output(local))[:, :height, :width].float() + PRIOR

        peaks = self._climb(candidates, logits.detach())
        around = peaks.patches(F.pad(logits.detach(), (2,) * 4, value=-math.inf), 5).flatten(1)
        patches = [gray_patches(peaks, PATCH, LEAST_CONTRAST)[0], around.sigmoid_().mul_(4)]
        features = [peaks.read(local, 2), peaks.read(fine, 4), peaks.read(middle, 8)]
        errors, covariances, extra = self.head(patches + features)
        merits, steps = extra[:, 0] - 1, MOST_STEP * (extra[:, 1:] / 4).tanh()
        ranks = F.logsigmoid(merits) - self.caution * errors
        offsets = peaks.pixels() - candidates.pixels() + steps
        return Prediction(errors, covariances, ranks, ranks.exp(), offsets, logits, merits)

    def _local_features(self, gray: Tensor) -> Tensor:
        """(B, H, W) to channels-last features at stride 2."""
        # Zeros look like the convolutions' own padding; repeated rows would look like lines.
        gray = pad_to_stride(gray[:, None].mul(4).sub_(2), "constant").to(self.stem.weight.dtype)
        # One channel fits both layouts: these strides choose channels-last for all that follows.
        x = self.detail(self.stem(gray[:, 0, :, :, None].permute(0, 3, 1, 2)).relu_()).relu_()
        return self.mix(x).add_(x).relu_()

    def _climb(self, candidates: Candidates, logits: Tensor) -> Candidates:
        """The heatmap's highest pixel near each candidate."""
        side = 2 * self.search + 1
        padded = F.pad(logits, (self.search,) * 4, value=-math.inf)
        place = argmax_of_rows(candidates.patches(padded, side).flatten(1))
        row = place // side
        y, x = candidates.y + row - self.search, candidates.x + place - row * side - self.search
        return replace(candidates, y=y, x=x)


def _unfold_cells(cells: Tensor) -> Tensor:
    """(B, 16, h, w) to (B, 4h, 4w): `pixel_shuffle`, which is slow on channels-last tensors."""
    batches, _, height, width = cells.shape
    blocks = cells.permute(0, 2, 3, 1).reshape(batches, height, width, 4, 4)
    return blocks.transpose(2, 3).reshape(batches, 4 * height, 4 * width)
