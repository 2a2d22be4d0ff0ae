"""The layers that run only at candidates, and end in an error and a covariance."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._support import ops
from .._support.devices import autocast
from ..detect.method.candidates import Candidates

ERROR_SCALE = 2  # pixels for each unit of the raw output
ERROR_OFFSET = 3  # pixels at a raw output of zero
LOG_DEVIATIONS = -4, 4
MAX_CORRELATION = 0.98


def gray_patches(
    candidates: Candidates, size: int, min_contrast: float
) -> tuple[Tensor, Tensor, Tensor]:
    """(M, size²) normalised patches, and the (M, 1) means and contrasts that were taken out."""
    padded = F.pad(candidates.gray, (size // 2,) * 4, mode="replicate")
    patch = candidates.patches(padded, size).flatten(1)
    mean = patch.mean(1, keepdim=True)
    contrast = torch.linalg.vector_norm(patch.sub_(mean), dim=1, keepdim=True)
    contrast = contrast / size + min_contrast
    return patch.div_(contrast), mean, contrast


class Head(nn.Module):
    """Features of M candidates, in parts of (M, C), to (M,) errors and (M, 2, 2) covariances.

    It also returns (M, extra) raw outputs, for the network to interpret.
    """

    def __init__(self, inputs: int, hidden: Sequence[int], extra: int = 0) -> None:
        super().__init__()
        self.hidden = nn.ModuleList(nn.Linear(a, b) for a, b in pairwise([inputs, *hidden]))
        self.output = nn.Linear(hidden[-1], 4 + extra)

    def forward(self, parts: Sequence[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        raw = self.raw(parts)
        return F.softplus(raw[0] * ERROR_SCALE + ERROR_OFFSET), to_covariances(raw[1:4]), raw[4:].T

    def raw(self, parts: Sequence[Tensor]) -> Tensor:
        """The (4 + extra, M) outputs of the last layer."""
        x = ops.join(*parts)
        layer: Any
        for layer in self.hidden:
            x = ops.linear(x, layer.weight, layer.bias).relu_()
        with autocast(x.device):  # half precision would make many candidates tie
            raw = ops.linear(x.float(), self.output.weight.float(), self.output.bias.float())
        return raw.T


def to_covariances(raw: Tensor) -> Tensor:
    """(3, M) to (M, 2, 2). Any two deviations and a correlation make a positive definite matrix."""
    sx, sy = raw[:2].clamp(*LOG_DEVIATIONS).exp().unbind()
    xy = MAX_CORRELATION * raw[2].tanh() * sx * sy
    return torch.stack([sx * sx, xy, xy, sy * sy], 1).reshape(-1, 2, 2)
