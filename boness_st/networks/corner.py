"""What a head is told of a corner itself: its grey patch, its rivals, its step and its strength."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..method.candidates import Candidates
from ..method.shi_tomasi import newton_step
from .base import standardise
from .head import gray_patches

FACTS = 6
"""So many numbers follow the two patches."""
LEAST_CONTRAST = 0.01
LEAST_RESPONSE = 2e-5
"""Added before the logarithm, which would otherwise magnify rounding noise along edges."""
MOST_RIVAL = 2
"""A rival is a nearby response, as a multiple of the corner's own."""

# The mean and the spread of each input.
LOG_CORNER = -6, 2
LOG_CONTRAST = -3, 1
RIVAL = 1 / 3, 1 / 3
STEP = 0, 0.25


def corner_features(
    candidates: Candidates, gray_side: int, response_side: int
) -> tuple[list[Tensor], Tensor]:
    """A head's inputs, from patches with these sides; and the (M, 2) sub-pixel steps."""
    patch, mean, contrast = gray_patches(candidates, gray_side, LEAST_CONTRAST)
    half = response_side // 2
    around = candidates.patches(F.pad(candidates.response, (half,) * 4), response_side)
    steps, usable = newton_step(around[:, half - 1 : half + 2, half - 1 : half + 2])
    centre = around[:, half, half] + LEAST_RESPONSE
    rivals = standardise((around.flatten(1) / centre[:, None]).clamp_max_(MOST_RIVAL), *RIVAL)
    facts = [
        *standardise(steps.T, *STEP).unbind(),
        torch.where(usable, 1.0, -1.0),
        standardise(centre.log(), *LOG_CORNER),
        standardise(contrast[:, 0].log(), *LOG_CONTRAST),
        mean[:, 0],
    ]
    return [patch, rivals, torch.stack(facts).T], steps
