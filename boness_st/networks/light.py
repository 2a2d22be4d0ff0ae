"""The light network: a small U-Net for context, and a head that runs only at the candidates."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..candidates import Candidates
from .base import Network, Prediction, autocast, pad_to_stride

RESPONSE_PATCH = 7
LEAST_RESPONSE = 1e-6
LEAST_CONTRAST = 0.01
ROWS = 256
"""On a CPU the head takes a multiple of this many candidates: each new shape costs a new kernel."""


def _conv(inputs: int, outputs: int, stride: int = 1) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, 3, stride, padding=1)


class _Context(nn.Module):
    """(B, 2, H, W) to features at strides 4 and 8. The latter have been down to stride 16."""

    def __init__(self, fine: int, middle: int, coarse: int) -> None:
        super().__init__()
        self.stem = nn.Conv2d(2, fine, 4, stride=4)
        self.fine = _conv(fine, fine)
        self.to_middle = _conv(fine, middle, stride=2)
        self.middle = _conv(middle, middle)
        self.to_coarse = _conv(middle, coarse, stride=2)
        self.coarse = nn.ModuleList([_conv(coarse, coarse), _conv(coarse, coarse)])
        self.lift = nn.Conv2d(coarse, middle, 1)
        self.merge = _conv(middle, middle)

    def forward(self, maps: Tensor) -> tuple[Tensor, Tensor]:
        fine = self.stem(maps.to(self.stem.weight.dtype)).relu_()
        fine = self.fine(fine.contiguous(memory_format=torch.channels_last)).relu_()
        middle = self.to_middle(fine).relu_()
        middle = self.middle(middle).add_(middle).relu_()
        coarse = self.to_coarse(middle).relu_()
        for layer in self.coarse:
            coarse = layer(coarse).add_(coarse).relu_()
        middle = F.interpolate(self.lift(coarse), scale_factor=2).add_(middle).relu_()
        return fine, self.merge(middle).relu_()


class LightNetwork(Network):
    """Reads each candidate's grey patch, response patch and context.

    Args:
        channels: the U-Net's widths at strides 4, 8 and 16.
        hidden: the head's widths.
        patch: the side of the grey patch.
        reach: if positive, also predict a rank and a position up to this far off on each axis.
    """

    name = "light"
    halo = 96

    def __init__(
        self,
        channels: Sequence[int] = (16, 32, 48),
        hidden: Sequence[int] = (128, 96, 64),
        patch: int = 13,
        reach: float = 0.0,
    ) -> None:
        super().__init__()
        self.channels, self.hidden, self.patch, self.reach = channels, hidden, patch, reach
        self.context = _Context(*channels)
        inputs = patch**2 + RESPONSE_PATCH**2 + 3 + channels[0] + channels[1]
        self.head = nn.ModuleList(nn.Linear(a, b) for a, b in pairwise([inputs, *hidden]))
        self.output = nn.Linear(hidden[-1], 7 if reach else 4)

    def config(self) -> dict[str, Any]:
        channels, hidden = list(self.channels), list(self.hidden)
        return {"channels": channels, "hidden": hidden, "patch": self.patch, "reach": self.reach}

    def forward(self, candidates: Candidates) -> Prediction:
        count = candidates.x.shape[0]
        on_cpu = candidates.x.device.type == "cpu" and not torch.compiler.is_compiling()
        if on_cpu and count:
            candidates = candidates[torch.arange(count + -count % ROWS).clamp_max_(count - 1)]
        x = self._features(candidates)
        for layer in self.head:
            x = (_linear_as_convolution(x, layer) if on_cpu and count else layer(x)).relu_()
        # Positions must not be rounded to half precision.
        with autocast(x.device):
            raw = F.linear(x[:count].float(), self.output.weight.float(), self.output.bias.float())
        return self._decode(raw)

    def _features(self, candidates: Candidates) -> Tensor:
        gray = candidates.gray
        saliency = (candidates.response + LEAST_RESPONSE).log_().mul_(0.25).add_(2)
        fine, middle = self.context(pad_to_stride(torch.stack([gray * 4 - 2, saliency], 1)))

        padded = F.pad(gray, (self.patch // 2,) * 4, mode="replicate")
        patch = candidates.patches(padded, self.patch).flatten(1)
        mean = patch.mean(1, keepdim=True)
        contrast = torch.linalg.vector_norm(patch.sub_(mean), dim=1, keepdim=True)
        contrast = contrast / self.patch + LEAST_CONTRAST

        padded = F.pad(saliency, (RESPONSE_PATCH // 2,) * 4, mode="replicate")
        around = candidates.patches(padded, RESPONSE_PATCH).flatten(1)
        centre = around[:, RESPONSE_PATCH**2 // 2, None].clone()

        local = [
            patch.div_(contrast),
            around.sub_(centre).mul_(2),
            centre,
            contrast.log() + 3,
            mean,
        ]
        context = [candidates.read(fine, 4), candidates.read(middle, 8)]
        return torch.cat([part.to(fine.dtype) for part in local + context], 1)

    def _decode(self, raw: Tensor) -> Prediction:
        errors = F.softplus(raw[:, 0] * 2 + 3)
        # Any two deviations and correlation make a positive definite matrix.
        sx, sy = raw[:, 1:3].clamp(-4, 4).exp().unbind(1)
        xy = 0.98 * raw[:, 3].tanh() * sx * sy
        covariances = torch.stack([sx * sx, xy, xy, sy * sy], 1).reshape(-1, 2, 2)
        if not self.reach:
            return Prediction.from_errors(errors, covariances)
        offsets = self.reach * (raw[:, 5:7] / 2).tanh()
        return Prediction(errors, covariances, raw[:, 4], raw[:, 4].sigmoid(), offsets)


def _linear_as_convolution(x: Tensor, layer: Any) -> Tensor:
    """`layer(x)` through oneDNN, which torch uses only for convolutions: twice MKL's speed."""
    as_image = x.view(16, -1, 1, x.shape[1]).permute(0, 3, 1, 2)
    y = F.conv2d(as_image, layer.weight[:, :, None, None], layer.bias)
    return y.permute(0, 2, 3, 1).reshape(len(x), -1)
