"""The output of a network."""

from typing import Any, NamedTuple

import torch
from torch import Tensor


class Prediction(NamedTuple):
    """Predictions for M candidates, in float32."""

    errors: Tensor  # (M,) β-EME in pixels; a linear output may fall below zero
    covariances: Tensor  # (M, 2, 2) in px²
    ranks: Tensor  # (M,) higher is better; unlike the scores it never saturates
    scores: Tensor  # (M,) in [0, 1], rising with the ranks
    offsets: Tensor | None = None  # (M, 2) from the pixel; None is Shi-Tomasi's step
    logits: Tensor | None = None  # (B, H, W) of the heatmap behind the offsets, for training
    merits: Tensor | None = None  # (M,) logits behind the ranks, for training
    features: Any = None  # dense maps that a descriptor may share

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
