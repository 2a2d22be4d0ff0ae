"""The refined network, which also moves each corner to a better position and ranks it there."""

import math
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._support import ops
from .._support.ops import replace
from ..detect.method.corners import Candidates
from .base import Conv, Head, Network, Prediction, gray_input, gray_patches

HEATMAP_PRIOR, MERIT_PRIOR = -4.0, -1.0  # the logits that training starts from: peaks are rare
HEAT_SPREAD = 0.25
STEP_SPREAD = 4  # of the raw output, so that steps start small
PATCH = 11
MIN_CONTRAST = 0.02
MAX_STEP = 2  # pixels that the head may add on each axis
CACHED_KERNELS = 96  # enough for two sizes of image


class TrunkMaps(NamedTuple):
    """Channels-last maps at strides 2, 4, 8 and 16."""

    local: Tensor
    fine: Tensor
    middle: Tensor
    coarse: Tensor


class Context(nn.Module):
    """Features at strides 4, 8 and 16. Those at 8 have been down to 16 and back.

    `stem` is the stride that takes the input to stride 4. There is no normalisation layer, so a
    result depends neither on the mode nor on the rest of the image.
    """

    def __init__(self, inputs: int, stem: int, fine: int, middle: int, coarse: int) -> None:
        super().__init__()
        self.stem = Conv(inputs, fine, stem, stride=stem)
        self.fine = Conv(fine, fine)
        self.to_middle = Conv(fine, middle, stride=2)
        self.middle = Conv(middle, middle)
        self.to_coarse = Conv(middle, coarse, stride=2)
        self.coarse = nn.ModuleList([Conv(coarse, coarse), Conv(coarse, coarse)])
        self.lift = Conv(coarse, middle, 1)
        self.merge = Conv(middle, middle)

    def forward(self, maps: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        fine = self.stem(maps.to(self.stem.weight.dtype), relu=True)
        fine = self.fine(fine.contiguous(memory_format=torch.channels_last), relu=True)
        middle = self.to_middle(fine, relu=True)
        middle = self.middle(middle, middle, relu=True)
        coarse = self.to_coarse(middle, relu=True)
        for layer in self.coarse:
            coarse = layer(coarse, coarse, relu=True)
        middle = F.interpolate(self.lift(coarse), scale_factor=2).add_(middle).relu_()
        return fine, self.merge(middle, relu=True), coarse


class RefinedNetwork(Network):
    """A corner moves to the best pixel of a heatmap near it. There a head places and ranks it.

    Args:
        local: the widths of the first layer and of the others at stride 2.
        channels: the U-Net's widths at strides 4, 8 and 16.
        hidden: the head's widths.
        search: how many pixels a corner looks around on each axis.
        caution: a score is the predicted teacher's score times exp(-caution x error).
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
        _limit_kernel_caches()
        self.local, self.channels, self.hidden = local, channels, hidden
        self.search, self.caution, self.reach = search, caution, search + MAX_STEP
        first, width = local
        self.stem = Conv(1, first, 6, stride=2)
        self.detail = Conv(first, width)
        self.mix = Conv(width, width)
        self.output = Conv(width, 16, 4, stride=2)
        self.context = Context(width, 2, *channels)
        self.head = Head(PATCH**2 + 25 + width + channels[0] + channels[1], hidden, extra=3)

    def config(self) -> dict[str, Any]:
        widths = {name: list(getattr(self, name)) for name in ("local", "channels", "hidden")}
        return widths | {"search": self.search, "caution": self.caution}

    def forward(self, candidates: Candidates) -> Prediction:
        height, width = candidates.gray.shape[1:]
        local, fine, middle, _ = shared = self.features(candidates.gray)
        logits = _unfold_cells(self.output(local))[:, :height, :width].float() + HEATMAP_PRIOR

        peaks = self._climb(candidates, logits.detach())
        around = peaks.patches(F.pad(logits.detach(), (2,) * 4, value=-math.inf), 5).flatten(1)
        patches = [gray_patches(peaks, PATCH, MIN_CONTRAST)[0], around.sigmoid_() / HEAT_SPREAD]
        features = [peaks.read(local, 2), peaks.read(fine, 4), peaks.read(middle, 8)]
        errors, covariances, extra = self.head(patches + features)
        merits, steps = extra[:, 0] + MERIT_PRIOR, MAX_STEP * (extra[:, 1:] / STEP_SPREAD).tanh()
        ranks = F.logsigmoid(merits) - self.caution * errors
        offsets = peaks.pixels() - candidates.pixels() + steps
        return Prediction(errors, covariances, ranks, ranks.exp(), offsets, logits, merits, shared)

    def features(self, gray: Tensor) -> TrunkMaps:
        """The dense part of the work on (B, H, W) images, which `compact` reads too."""
        # Zeros look like the convolutions' own padding; repeated rows would look like lines.
        x = self.stem(gray_input(gray, "constant").to(self.stem.weight), relu=True)
        x = self.detail(x, relu=True)
        local = self.mix(x, x, relu=True)
        return TrunkMaps(local, *self.context(local))

    def _climb(self, candidates: Candidates, logits: Tensor) -> Candidates:
        """The heatmap's highest pixel near each candidate."""
        side = 2 * self.search + 1
        padded = F.pad(logits, (self.search,) * 4, value=-math.inf)
        place = ops.argmax(candidates.patches(padded, side).flatten(1))
        row = place // side
        y, x = candidates.y + row - self.search, candidates.x + place - row * side - self.search
        return replace(candidates, y=y, x=x)


def _unfold_cells(cells: Tensor) -> Tensor:
    """(B, 16, h, w) to (B, 4h, 4w): `pixel_shuffle`, which is slow on channels-last tensors."""
    batches, _, height, width = cells.shape
    blocks = cells.permute(0, 2, 3, 1).reshape(batches, height, width, 4, 4)
    return blocks.transpose(2, 3).reshape(batches, 4 * height, 4 * width)


def _limit_kernel_caches() -> None:
    """Keep memory level over many sizes of image, unless the user has chosen these limits.

    By default oneDNN and torch each keep 1,024 kernels, which fragment the heap by 600 MB. Only the
    environment can set that, and only before the first convolution.
    """
    onednn = "ONEDNN_PRIMITIVE_CACHE_CAPACITY", "DNNL_PRIMITIVE_CACHE_CAPACITY"
    if not any(name in os.environ for name in onednn):
        for name in (onednn[0], "LRU_CACHE_CAPACITY"):
            os.environ.setdefault(name, str(CACHED_KERNELS))
