"""The networks of weights that releases 0.1 to 0.3 stored. They keep Shi-Tomasi's positions."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._support.ops import replace
from ..detect.method.corners import Candidates, newton_step
from .base import GRAY, Head, Prediction, pad_to_stride, standardise
from .redetection import MIN_RESPONSE, SCALARS, STEP, RedetectionNetwork, corner_features
from .refined import Context

LOG_RESPONSE = -2.3 / 0.33, 1 / 0.33
"""The mean and the spread of the response's logarithm."""


class LeanNetwork(RedetectionNetwork):
    """Narrower than today's default network, and with a head that predicts β-EME itself."""

    name = "lean"
    reach = 0.0

    def __init__(
        self,
        channels: Sequence[int] = (16, 16, 32),
        hidden: Sequence[int] = (64, 32),
        patch: int = 9,
        crowding: float = 0.0,
    ) -> None:
        super().__init__(channels, hidden, patch, crowding)

    def _make_head(self, inputs: int) -> Head:
        return Head(inputs + SCALARS + 1, self.hidden)

    def forward(self, candidates: Candidates) -> Prediction:
        fine, middle = self._maps(candidates)
        patches, scalars, responses = corner_features(candidates, self.patch, self.response_patch)
        steps, usable = newton_step(responses)
        scalars = [*standardise(steps.T, *STEP).unbind(), torch.where(usable, 1.0, -1.0), *scalars]
        context = [candidates.read(fine, 4), candidates.read(middle, 8)]
        errors, covariances, _ = self.head([*patches, torch.stack(scalars).T, *context])
        return replace(Prediction.from_errors(errors, covariances), offsets=steps)


class LightNetwork(LeanNetwork):
    """Like `lean`, with a deeper U-Net that also sees the response."""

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
