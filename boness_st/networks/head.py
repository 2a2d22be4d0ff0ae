"""The layers that run only at candidates, and end in an error and a covariance."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..candidates import Candidates
from .base import autocast

ROWS = 256


def gray_patches(
    candidates: Candidates, size: int, least_contrast: float
) -> tuple[Tensor, Tensor, Tensor]:
    """(M, size²) normalised patches, and the (M, 1) means and contrasts that were taken out."""
    padded = F.pad(candidates.gray, (size // 2,) * 4, mode="replicate")
    patch = candidates.patches(padded, size).flatten(1)
    mean = patch.mean(1, keepdim=True)
    contrast = torch.linalg.vector_norm(patch.sub_(mean), dim=1, keepdim=True)
    contrast = contrast / size + least_contrast
    return patch.div_(contrast), mean, contrast


class Head(nn.Module):
    """Features of M candidates, in parts of (M, C), to (M,) errors and (M, 2, 2) covariances.

    It also returns (M, extra) raw outputs, whose meaning is the network's to give.
    """

    def __init__(self, inputs: int, hidden: Sequence[int], extra: int = 0) -> None:
        super().__init__()
        self.hidden = nn.ModuleList(nn.Linear(a, b) for a, b in pairwise([inputs, *hidden]))
        self.output = nn.Linear(hidden[-1], 4 + extra)

    def forward(self, parts: Sequence[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        parts = [part.to(parts[-1].dtype) for part in parts]
        count = parts[0].shape[0]
        if parts[0].is_cpu and not torch.compiler.is_compiling():
            x = self._on_cpu(parts)[:count]
        else:
            x = torch.cat(parts, 1)
            for layer in self.hidden:
                x = layer(x).relu_()
        with autocast(x.device):  # half precision would make many candidates tie
            raw = F.linear(x.float(), self.output.weight.float(), self.output.bias.float())
        # Any two deviations and a correlation make a positive definite matrix.
        sx, sy = raw[:, 1:3].clamp(-4, 4).exp().unbind(1)
        xy = 0.98 * raw[:, 3].tanh() * sx * sy
        covariances = torch.stack([sx * sx, xy, xy, sy * sy], 1).reshape(-1, 2, 2)
        return F.softplus(raw[:, 0] * 2 + 3), covariances, raw[:, 4:]

    def _on_cpu(self, parts: list[Tensor]) -> Tensor:
        """The hidden layers as 1x1 convolutions, which torch gives to oneDNN: twice MKL's speed.

        Each new shape costs oneDNN a new kernel, so the rows are filled up to a round number.
        """
        count, width = len(parts[0]), sum(part.shape[1] for part in parts)
        x = parts[0].new_empty(count + ROWS - count % ROWS, width)
        x[count:] = 0
        if torch.is_grad_enabled():
            x[:count] = torch.cat(parts, 1)
        else:
            torch.cat(parts, 1, out=x[:count])
        x = x.view(16, 1, -1, width).permute(0, 3, 1, 2)
        layer: Any
        for layer in self.hidden:
            x = F.conv2d(x, layer.weight[:, :, None, None], layer.bias).relu_()
        return x.permute(0, 2, 3, 1).flatten(0, 2)
