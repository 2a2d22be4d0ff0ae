"""Plain Shi-Tomasi behind the networks' interface, to compare with."""

import torch

from .._support.records import replace
from ..detect.method.candidates import Candidates
from ..detect.method.prediction import Prediction
from .base import Network


class ResponseRanking(Network):
    """Ranks corners by their response. Its "errors" only carry that order; they are not pixels."""

    name = "shi-tomasi"
    halo = 16

    def forward(self, candidates: Candidates) -> Prediction:
        responses = candidates.responses()
        return replace(Prediction.from_errors(torch.log1p(1 / responses)), ranks=responses)
