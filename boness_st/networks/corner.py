"""What the small networks share: a head that reads each corner itself, and a U-Net's maps at it."""

from collections.abc import Sequence
from typing import Any, ClassVar

import torch
import torch.nn.functional as F
from torch import Tensor

from .._support.records import replace
from ..detect.method.candidates import Candidates
from ..detect.method.prediction import Prediction
from ..detect.method.shi_tomasi import newton_step
from .base import Network, standardise
from .head import Head, gray_patches

SCALARS = 6
"""The number of the head's scalar inputs, beside the two patches."""
MIN_CONTRAST = 0.01
MIN_RESPONSE = 2e-5
"""Added before the logarithm, which would otherwise magnify rounding noise along edges."""
MAX_RELATIVE_RESPONSE = 2
"""Nearby responses are divided by the corner's, and clamped to this."""

# The mean and the standard deviation of each input.
LOG_CORNER = -6, 2
LOG_CONTRAST = -3, 1
RELATIVE_RESPONSE = 1 / 3, 1 / 3
STEP = 0, 0.25


class CornerNetwork(Network):
    """Reads each candidate's grey patch, response patch and context. A subclass has the U-Net.

    Args:
        channels: the U-Net's widths at strides 4, 8 and 16.
        hidden: the head's widths.
        patch: the side of the grey patch.
        crowding: see `Network.crowding`.
    """

    response_patch: ClassVar[int]

    def __init__(
        self, channels: Sequence[int], hidden: Sequence[int], patch: int, crowding: float
    ) -> None:
        super().__init__()
        self.crowding = crowding
        self.channels, self.hidden, self.patch = channels, hidden, patch
        self._add_layers(*channels)  # before the head: checkpoints keep the parameters' order
        self.head = self._make_head(patch**2 + self.response_patch**2 + channels[0] + channels[1])

    def config(self) -> dict[str, Any]:
        sizes = {"channels": list(self.channels), "hidden": list(self.hidden), "patch": self.patch}
        return sizes | ({"crowding": self.crowding} if self.crowding else {})

    def forward(self, candidates: Candidates) -> Prediction:
        fine, middle = self._maps(candidates)
        patches, scalars, responses = corner_features(candidates, self.patch, self.response_patch)
        steps, usable = newton_step(responses)
        scalars = [*standardise(steps.T, *STEP).unbind(), torch.where(usable, 1.0, -1.0), *scalars]
        context = [candidates.read(fine, 4), candidates.read(middle, 8)]
        errors, covariances, _ = self.head([*patches, torch.stack(scalars).T, *context])
        return replace(Prediction.from_errors(errors, covariances), offsets=steps)

    def _make_head(self, inputs: int) -> Head:
        """For so many inputs, and the scalars."""
        return Head(inputs + SCALARS, self.hidden)

    def _add_layers(self, fine: int, middle: int, coarse: int) -> None:
        """Make the U-Net, with these widths."""
        raise NotImplementedError

    def _maps(self, candidates: Candidates) -> tuple[Tensor, Tensor]:
        """The U-Net's features at strides 4 and 8."""
        raise NotImplementedError


def corner_features(
    candidates: Candidates, gray_side: int, response_side: int
) -> tuple[list[Tensor], list[Tensor], Tensor]:
    """A head's two patches and three (M,) scalars; and the (M, 3, 3) responses around a corner."""
    patch, mean, contrast = gray_patches(candidates, gray_side, MIN_CONTRAST)
    half = response_side // 2
    around = candidates.patches(F.pad(candidates.response, (half,) * 4), response_side)
    centre = around[:, half, half] + MIN_RESPONSE
    relative = standardise(
        (around.flatten(1) / centre[:, None]).clamp_max_(MAX_RELATIVE_RESPONSE), *RELATIVE_RESPONSE
    )
    scalars = [
        standardise(centre.log(), *LOG_CORNER),
        standardise(contrast[:, 0].log(), *LOG_CONTRAST),
        mean[:, 0],
    ]
    return [patch, relative], scalars, around[:, half - 1 : half + 2, half - 1 : half + 2]
