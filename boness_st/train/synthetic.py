"""The synthetic stability score as a detector with no network (Section 3.4)."""

from dataclasses import asdict
from typing import Any

import torch

from ..detect.method.corners import Candidates
from ..networks import Network, Prediction
from .labels.beta_eme import SALIENT, LabelOptions, make_labels, seeded
from .labels.views import HORIZON


class SyntheticStability(Network):
    """Measures each corner's β-EME instead of predicting it. Give it to `BoNeSSST` as `weights`.

    Corners with a response up to `salient` get the maximum, as their measurements mean little.
    """

    name = "synthetic"
    halo = HORIZON + 16

    def __init__(
        self, labels: LabelOptions | None = None, salient: float = SALIENT, seed: int = 0
    ) -> None:
        super().__init__()
        self.labels, self.salient, self.seed = labels or LabelOptions(), salient, seed

    def config(self) -> dict[str, Any]:
        return {"labels": asdict(self.labels), "salient": self.salient, "seed": self.seed}

    def forward(self, candidates: Candidates) -> Prediction:
        responses = candidates.responses()
        views = self.labels.draw(seeded(self.seed), responses.device)
        errors = torch.full_like(responses, self.labels.max_error)
        corners = candidates.pixels() + candidates.steps()
        for index, gray in enumerate(candidates.gray):
            here = candidates.valid & (candidates.batch == index) & (responses > self.salient)
            errors[here] = make_labels(gray, corners[here], views, self.labels)
        return Prediction.from_errors(errors)
