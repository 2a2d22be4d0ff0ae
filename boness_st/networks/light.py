"""The light network: a small U-Net for context, and a head that runs only at the candidates."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F

from ..method.candidates import Candidates
from ..method.prediction import Prediction
from ..method.shi_tomasi import newton_step
from .base import GRAY, Network, pad_to_stride, standardise
from .context import Context
from .head import Head, gray_patches

RESPONSE_PATCH = 7
LEAST_CONTRAST = 0.01
LEAST_RESPONSE = 2e-5
"""Added before the logarithm, which would otherwise magnify rounding noise along edges."""
MOST_RIVAL = 2
"""A rival is a nearby response, as a multiple of the corner's own."""

# The mean and the spread of each input.
LOG_RESPONSE = -2.3 / 0.33, 1 / 0.33
LOG_CORNER = -6, 2
LOG_CONTRAST = -3, 1
RIVAL = 1 / 3, 1 / 3
STEP = 0, 0.25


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
        self.head = Head(patch**2 + RESPONSE_PATCH**2 + 6 + channels[0] + channels[1], hidden)

    def config(self) -> dict[str, Any]:
        return {"channels": list(self.channels), "hidden": list(self.hidden), "patch": self.patch}

    def forward(self, candidates: Candidates) -> Prediction:
        saliency = standardise((candidates.response + LEAST_RESPONSE).log_(), *LOG_RESPONSE)
        maps = torch.stack([standardise(candidates.gray, *GRAY), saliency], 1)
        fine, middle, _ = self.context(pad_to_stride(maps))

        patch, mean, contrast = gray_patches(candidates, self.patch, LEAST_CONTRAST)
        half = RESPONSE_PATCH // 2
        around = candidates.patches(F.pad(candidates.response, (half,) * 4), RESPONSE_PATCH)
        steps, usable = newton_step(around[:, half - 1 : half + 2, half - 1 : half + 2])
        centre = around[:, half, half, None] + LEAST_RESPONSE
        rivals = standardise((around.flatten(1) / centre).clamp_max_(MOST_RIVAL), *RIVAL)

        strength = (
            standardise(centre.log(), *LOG_CORNER),
            standardise(contrast.log(), *LOG_CONTRAST),
        )
        facts = [standardise(steps, *STEP), usable[:, None] * 2 - 1, *strength, mean]
        local = [patch, rivals, torch.cat(facts, 1)]
        context = [candidates.read(fine, 4), candidates.read(middle, 8)]
        errors, covariances, _ = self.head(local + context)
        return Prediction.from_errors(errors, covariances)._replace(offsets=steps)
