"""The light network: like `lean`, with a deeper U-Net that also sees the response."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..detect.method.candidates import Candidates
from .base import GRAY, pad_to_stride, standardise
from .context import Context
from .corner import MIN_RESPONSE, CornerNetwork

LOG_RESPONSE = -2.3 / 0.33, 1 / 0.33
"""The mean and the spread of the response's logarithm."""


class LightNetwork(CornerNetwork):
    name = "light"
    halo = 96
    response_patch = 7

    def __init__(
        self,
        channels: Sequence[int] = (16, 32, 32),
        hidden: Sequence[int] = (96, 64),
        patch: int = 13,
        crowding: float = 0.0,
    ) -> None:
        super().__init__(channels, hidden, patch, crowding)

    def _add_layers(self, fine: int, middle: int, coarse: int) -> None:
        self.context = Context(2, 4, fine, middle, coarse)

    def _maps(self, candidates: Candidates) -> tuple[Tensor, Tensor]:
        saliency = standardise((candidates.response + MIN_RESPONSE).log_(), *LOG_RESPONSE)
        maps = torch.stack([standardise(candidates.gray, *GRAY), saliency], 1)
        fine, middle, _ = self.context(pad_to_stride(maps))
        return fine, middle
