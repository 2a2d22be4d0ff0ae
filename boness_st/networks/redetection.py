"""The default network: where each corner is, and how likely another view is to match it."""

from collections.abc import Sequence

import torch

from .._support.records import replace
from ..detect.method.candidates import Candidates
from ..detect.method.prediction import Prediction
from ..detect.method.shi_tomasi import clamped_step
from .base import standardise
from .corner import STEP, corner_features
from .head import Head, to_covariances
from .lean import LeanNetwork

SCALARS = 5
PRIOR_LOGIT = -1.5
"""Training starts from this probability: most corners are not matched."""
MIN_LOGIT = -16


class RedetectionNetwork(LeanNetwork):
    """`lean`, a little wider, with a head that also places each corner.

    It predicts an offset, a covariance, and the probability p that the corner is detected and
    matched again. The expected measurement error is 1 / √p pixels.
    """

    name = "redetection"
    reach = 2.5

    def __init__(
        self,
        channels: Sequence[int] = (16, 24, 32),
        hidden: Sequence[int] = (96, 64),
        patch: int = 11,
        crowding: float = 0.0,
    ) -> None:
        super().__init__(channels, hidden, patch, crowding)

    def _make_head(self, inputs: int) -> Head:
        head = Head(inputs + SCALARS, self.hidden, extra=2)
        with torch.no_grad():  # start near Shi-Tomasi's positions
            head.output.weight.mul_(0.1)
            head.output.bias.zero_()
        return head

    @property
    def ranks_by_error(self) -> bool:
        return True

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
