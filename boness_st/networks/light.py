"""The light network: like `lean`, with a deeper U-Net that also sees the response."""

from collections.abc import Sequence
from typing import Any

import torch

from ..method.candidates import Candidates
from ..method.prediction import Prediction
from .base import GRAY, Network, pad_to_stride, standardise
from .context import Context
from .corner import FACTS, LEAST_RESPONSE, corner_features
from .head import Head

RESPONSE_PATCH = 7
LOG_RESPONSE = -2.3 / 0.33, 1 / 0.33
"""The mean and the spread of the response's logarithm."""


class LightNetwork(Network):
    """Reads each candidate's grey patch, response patch and context.

    Args:
        channels: the U-Net's widths at strides 4, 8 and 16.
        hidden: the head's widths.
        patch: the side of the grey patch.
    """

    name = "light"
    halo = 96

    def __init__(
        self,
        channels: Sequence[int] = (16, 32, 32),
        hidden: Sequence[int] = (96, 64),
        patch: int = 13,
    ) -> None:
        super().__init__()
        self.channels, self.hidden, self.patch = channels, hidden, patch
        self.context = Context(2, 4, *channels)
        self.head = Head(patch**2 + RESPONSE_PATCH**2 + FACTS + channels[0] + channels[1], hidden)

    def config(self) -> dict[str, Any]:
        return {"channels": list(self.channels), "hidden": list(self.hidden), "patch": self.patch}

    def forward(self, candidates: Candidates) -> Prediction:
        saliency = standardise((candidates.response + LEAST_RESPONSE).log_(), *LOG_RESPONSE)
        maps = torch.stack([standardise(candidates.gray, *GRAY), saliency], 1)
        fine, middle, _ = self.context(pad_to_stride(maps))

        local, steps = corner_features(candidates, self.patch, RESPONSE_PATCH)
        context = [candidates.read(fine, 4), candidates.read(middle, 8)]
        errors, covariances, _ = self.head(local + context)
        return Prediction.from_errors(errors, covariances)._replace(offsets=steps)
