"""The default network: a six-layer U-Net for context, and a head that runs at the candidates."""

from collections.abc import Sequence
from typing import Any

import torch.nn.functional as F

from ..method.candidates import Candidates
from ..method.prediction import Prediction
from .base import Conv, Network, gray_input
from .corner import FACTS, corner_features
from .head import Head

RESPONSE_PATCH = 5


class LeanNetwork(Network):
    """Reads each candidate's grey patch, response patch and context.

    Args:
        channels: the U-Net's widths at strides 4, 8 and 16.
        hidden: the head's widths.
        patch: the side of the grey patch.
    """

    name = "lean"
    halo = 64

    def __init__(
        self,
        channels: Sequence[int] = (16, 16, 32),
        hidden: Sequence[int] = (64, 32),
        patch: int = 9,
    ) -> None:
        super().__init__()
        self.channels, self.hidden, self.patch = channels, hidden, patch
        fine, middle, coarse = channels
        self.stem = Conv(1, fine, 4, stride=4)
        self.to_middle = Conv(fine, middle, stride=2)
        self.to_coarse = Conv(middle, coarse, stride=2)
        self.coarse = Conv(coarse, coarse)
        self.lift = Conv(coarse, middle, 1)
        self.merge = Conv(middle, middle)
        self.head = Head(patch**2 + RESPONSE_PATCH**2 + FACTS + fine + middle, hidden)

    def config(self) -> dict[str, Any]:
        return {"channels": list(self.channels), "hidden": list(self.hidden), "patch": self.patch}

    def forward(self, candidates: Candidates) -> Prediction:
        fine = self.stem(gray_input(candidates.gray, "replicate").to(self.stem.weight)).relu_()
        middle = self.to_middle(fine).relu_()
        coarse = self.coarse(self.to_coarse(middle).relu_()).relu_()
        middle = self.merge(F.interpolate(self.lift(coarse), scale_factor=2).add_(middle)).relu_()

        local, steps = corner_features(candidates, self.patch, RESPONSE_PATCH)
        context = [candidates.read(fine, 4), candidates.read(middle, 8)]
        errors, covariances, _ = self.head(local + context)
        return Prediction.from_errors(errors, covariances)._replace(offsets=steps)
