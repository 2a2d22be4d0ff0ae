"""The default network: where each corner is, and how likely another view is to match it."""

from collections.abc import Sequence
from typing import Any, ClassVar

import torch
import torch.nn.functional as F
from torch import Tensor

from .._support.ops import replace
from ..detect.method.corners import Candidates, clamped_step
from .base import (
    Conv,
    Head,
    Network,
    Prediction,
    gray_input,
    gray_patches,
    standardise,
    to_covariances,
)

SCALARS = 5
"""The number of the head's scalar inputs, beside the two patches and the U-Net's features."""
MIN_CONTRAST = 0.01
MIN_RESPONSE = 2e-5
"""Added before the logarithm, which would otherwise magnify rounding noise along edges."""
MAX_RELATIVE_RESPONSE = 2
"""Nearby responses are divided by the corner's, and clamped to this."""
PRIOR_LOGIT = -1.5
"""Training starts from this probability: most corners are not matched."""
MIN_LOGIT = -16

# The mean and the standard deviation of each input.
LOG_CORNER = -6, 2
LOG_CONTRAST = -3, 1
RELATIVE_RESPONSE = 1 / 3, 1 / 3
STEP = 0, 0.25


class RedetectionNetwork(Network):
    """A U-Net of six layers gives context to a head that runs only at the candidates.

    It predicts an offset, a covariance, and the probability p that the corner is detected and
    matched again. The expected measurement error is 1 / √p pixels.

    Args:
        channels: the U-Net's widths at strides 4, 8 and 16.
        hidden: the head's widths.
        patch: the side of the grey patch.
        crowding: see `Network.crowding`.
    """

    name = "redetection"
    halo = 64
    reach = 2.5
    response_patch: ClassVar[int] = 5

    def __init__(
        self,
        channels: Sequence[int] = (16, 24, 32),
        hidden: Sequence[int] = (96, 64),
        patch: int = 11,
        crowding: float = 0.0,
    ) -> None:
        super().__init__()
        self.channels, self.hidden, self.patch, self.crowding = channels, hidden, patch, crowding
        self._add_layers(*channels)  # before the head: checkpoints keep the parameters' order
        self.head = self._make_head(patch**2 + self.response_patch**2 + channels[0] + channels[1])

    def _add_layers(self, fine: int, middle: int, coarse: int) -> None:
        self.stem = Conv(1, fine, 4, stride=4)
        self.to_middle = Conv(fine, middle, stride=2)
        self.to_coarse = Conv(middle, coarse, stride=2)
        self.coarse = Conv(coarse, coarse)
        self.lift = Conv(coarse, middle, 1)
        self.merge = Conv(middle, middle)

    def _make_head(self, inputs: int) -> Head:
        head = Head(inputs + SCALARS, self.hidden, extra=2)
        with torch.no_grad():  # start near Shi-Tomasi's positions
            head.output.weight.mul_(0.1)
            head.output.bias.zero_()
        return head

    @property
    def ranks_by_error(self) -> bool:
        return True

    def config(self) -> dict[str, Any]:
        sizes = {"channels": list(self.channels), "hidden": list(self.hidden), "patch": self.patch}
        return sizes | ({"crowding": self.crowding} if self.crowding else {})

    def forward(self, candidates: Candidates) -> Prediction:
        fine, middle = self._maps(candidates)
        patches, scalars, responses = corner_features(candidates, self.patch, self.response_patch)
        steps = clamped_step(responses)
        local = torch.stack([*standardise(steps.T, *STEP).unbind(), *scalars]).T
        raw = self.head.raw([*patches, local, candidates.read(fine, 4), candidates.read(middle, 8)])

        logits = raw[0] + PRIOR_LOGIT
        errors = (1 + torch.exp(-logits.clamp_min(MIN_LOGIT))).sqrt()  # 1 / √p
        offsets = self.reach * torch.tanh((steps + raw[4:].T) / self.reach)
        prediction = Prediction.from_errors(errors, to_covariances(raw[1:4]))
        return replace(prediction, offsets=offsets, merits=logits)

    def _maps(self, candidates: Candidates) -> tuple[Tensor, Tensor]:
        """The U-Net's features at strides 4 and 8."""
        fine = self.stem(gray_input(candidates.gray, "replicate").to(self.stem.weight), relu=True)
        middle = self.to_middle(fine, relu=True)
        coarse = self.coarse(self.to_coarse(middle, relu=True), relu=True)
        lifted = F.interpolate(self.lift(coarse), scale_factor=2)
        return fine, self.merge(lifted.add_(middle), relu=True)


def corner_features(
    candidates: Candidates, gray_side: int, response_side: int
) -> tuple[list[Tensor], list[Tensor], Tensor]:
    """A head's two patches and three (M,) scalars; and the (M, 3, 3) responses around a corner."""
    patch, mean, contrast = gray_patches(candidates, gray_side, MIN_CONTRAST)
    half = response_side // 2
    around = candidates.patches(F.pad(candidates.response, (half,) * 4), response_side)
    centre = around[:, half, half] + MIN_RESPONSE
    relative = (around.flatten(1) / centre[:, None]).clamp_max_(MAX_RELATIVE_RESPONSE)
    logs = standardise(centre.log(), *LOG_CORNER), standardise(contrast[:, 0].log(), *LOG_CONTRAST)
    patches = [patch, standardise(relative, *RELATIVE_RESPONSE)]
    return patches, [*logs, mean[:, 0]], around[:, half - 1 : half + 2, half - 1 : half + 2]
