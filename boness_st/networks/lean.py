"""The lean network: a six-layer U-Net for context, and a head that runs at the candidates."""

from collections.abc import Sequence

import torch.nn.functional as F
from torch import Tensor

from ..detect.method.candidates import Candidates
from .base import Conv, gray_input
from .corner import CornerNetwork


class LeanNetwork(CornerNetwork):
    name = "lean"
    halo = 64
    response_patch = 5

    def __init__(
        self,
        channels: Sequence[int] = (16, 16, 32),
        hidden: Sequence[int] = (64, 32),
        patch: int = 9,
        crowding: float = 0.0,
    ) -> None:
        super().__init__(channels, hidden, patch, crowding)

    def _add_layers(self, fine: int, middle: int, coarse: int) -> None:
        self.stem = Conv(1, fine, 4, stride=4)
        self.to_middle = Conv(fine, middle, stride=2)
        self.to_coarse = Conv(middle, coarse, stride=2)
        self.coarse = Conv(coarse, coarse)
        self.lift = Conv(coarse, middle, 1)
        self.merge = Conv(middle, middle)

    def _maps(self, candidates: Candidates) -> tuple[Tensor, Tensor]:
        fine = self.stem(gray_input(candidates.gray, "replicate").to(self.stem.weight), relu=True)
        middle = self.to_middle(fine, relu=True)
        coarse = self.coarse(self.to_coarse(middle, relu=True), relu=True)
        middle = self.merge(
            F.interpolate(self.lift(coarse), scale_factor=2).add_(middle), relu=True
        )
        return fine, middle
