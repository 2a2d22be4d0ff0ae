"""The interface of every network: candidates in, predictions out."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any, ClassVar, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..candidates import Candidates

STRIDE = 16
"""Every network pools to this stride at most, so tiles that start on its multiples agree."""


class Prediction(NamedTuple):
    """What a network says of M candidates, in float32."""

    errors: Tensor  # (M,) β-EME in pixels; a linear output may fall below zero
    covariances: Tensor  # (M, 2, 2) in px²
    ranks: Tensor  # (M,) higher is better; unlike the scores it never saturates
    scores: Tensor  # (M,) in [0, 1], rising with the ranks
    offsets: Tensor | None = None  # (M, 2) from the pixel; None is Shi-Tomasi's step
    logits: Tensor | None = None  # (B, H, W) of the heatmap behind the offsets, for training
    merits: Tensor | None = None  # (M,) logits of what a teacher would say, for training

    @classmethod
    def from_errors(cls, errors: Tensor, covariances: Tensor | None = None) -> "Prediction":
        """Rank by the stability score (Eq. 5).

        The default covariance is the round one whose trace is the squared error (Eq. 8).
        """
        positive = errors.clamp_min(0)
        if covariances is None:
            variance = positive.square()[:, None, None] / 2 + 1e-6
            covariances = variance * torch.eye(2, device=errors.device, dtype=errors.dtype)
        return cls(errors, covariances, -errors, torch.exp(-positive))


class Network(nn.Module):
    """Predicts each candidate's expected measurement error."""

    name: ClassVar[str]
    """What weights files call this network."""

    halo: int
    """No prediction depends on pixels further away than this, a multiple of `STRIDE`."""

    reach: float = 0.0
    """How far a keypoint may move from its pixel on each axis; 0 keeps Shi-Tomasi's corner."""

    def config(self) -> dict[str, Any]:
        """The constructor's arguments."""
        return {}

    def forward(self, candidates: Candidates) -> Prediction:
        raise NotImplementedError


def autocast(device: torch.device, precision: str = "float32") -> AbstractContextManager[Any]:
    """Compute in `precision`, whatever autocast the caller has switched on."""
    if not torch.amp.is_autocast_available(device.type):
        return nullcontext()
    if precision == "float32":
        return torch.autocast(device.type, enabled=False)
    return torch.autocast(device.type, getattr(torch, precision))


def pad_to_stride(maps: Tensor, mode: str = "replicate") -> Tensor:
    """Pad the right and the bottom of (B, C, H, W) up to multiples of `STRIDE`."""
    height, width = maps.shape[-2:]
    right = (width + STRIDE - 1) // STRIDE * STRIDE - width
    bottom = (height + STRIDE - 1) // STRIDE * STRIDE - height
    if not torch.compiler.is_compiling() and right == bottom == 0:
        return maps
    return F.pad(maps, (0, right, 0, bottom), mode=mode)
