"""The verdict: whether a pair has a geometry, of which kind, and how far to trust it."""

import math
from typing import NamedTuple

import numpy as np

from ..geometry.degeneracy import shared_residuals
from ..geometry.estimators import WARPS
from ..geometry.projective import signed_sampson_errors
from .confidence import judge_pose
from .doubts import FAILED_TEST, MIN_CONFIDENCE, Doubt, Judgement, unless
from .fit import Fit
from .kinds import TESTED, Kind, longest_side, with_kind
from .overlays import second_motion
from .view import View
from .warps import judge_warp

RELIABLE_COVERAGE = 2.5
"""A model with less than this multiple of the minimum coverage is doubted."""
MIN_SYSTEMATIC, SYSTEMATIC_OVER_NOISE = 0.3, 4.5
"""An error that neighbours share counts from these multiples of the threshold and their scatter."""
TINY_SIDE = 200
MAX_SEAM = 2
"""A 360° image's first and last column differ by at most this multiple of neighbouring ones."""


class Verdict(NamedTuple):
    kind: Kind = "general"
    confidence: float | None = None  # None if the stage is off
    doubts: tuple[Doubt, ...] = ()

    def with_doubt(self, doubt: Doubt) -> "Verdict":
        """The verdict after one more test has failed. Without a model, there is none to fail."""
        if not self.confidence:
            return self
        return Verdict(self.kind, FAILED_TEST * self.confidence, (doubt, *self.doubts))


def judge(fit: Fit) -> tuple[Fit, Verdict]:
    """The fit, adapted to the pair's kind, and the verdict on it."""
    pair = fit.pair
    if not pair.options.verdict:
        return fit, Verdict("none" if fit.matrix is None else "general")
    fit, kind = with_kind(fit) if fit.matches.beat_chance else (fit, "none")
    if kind == "none" or fit.coverage < pair.min_coverage:
        kind, confidence = "none", 0.0
        doubts = [Doubt.ONLY_OVERLAY] if fit.matches.overlay.any() else []
    else:
        confidence, doubts = _combined(_judgements(fit, kind))
    if confidence < MIN_CONFIDENCE and pair.first.size and longest_side(pair) < TINY_SIDE:
        doubts.append(Doubt.TINY)
    return fit, Verdict(kind, confidence, tuple(doubts))


def _judgements(fit: Fit, kind: Kind) -> list[Judgement]:
    pair = fit.pair
    motion = second_motion(fit) if pair.options.runs("reject_overlays") else None
    judgements = [unless(True, motion)] if motion else []
    if pair.options.model in WARPS:
        judgements += judge_warp(fit, kind)
    elif kind == "rotation":
        return [*judgements, Judgement(0, Doubt.NO_BASELINE)]
    else:
        judgements.append(unless(kind == "planar", Doubt.PLANAR))
        judgements += judge_pose(fit, fit.maximum) if fit.maximum else []
        judgements.append(unless(has_systematic_errors(fit), Doubt.UNEXPLAINED))
    return [
        unless(kind == "general" and all(map(is_spherical, pair.views)), Doubt.SPHERICAL),
        *judgements,
        unless(fit.coverage < RELIABLE_COVERAGE * pair.min_coverage, Doubt.FEW_MATCHES),
    ]


def _combined(judgements: list[Judgement]) -> tuple[float, list[Doubt]]:
    """The product of the confidences; and if that is low, the doubts that made it so."""
    confidence = math.prod(judgement.confidence for judgement in judgements)
    if confidence >= MIN_CONFIDENCE:
        return confidence, []
    doubts = [doubt for share, doubt in judgements if share < MIN_CONFIDENCE]
    return confidence, doubts or [min(judgements, key=lambda x: x.confidence).doubt]


def has_systematic_errors(fit: Fit) -> bool:
    """Whether a quarter of the matches miss the pose as their neighbours do, and unlike noise."""
    assert fit.matrix is not None
    tested = fit.matches.spread_out(fit.selected & fit.matches.strongly_consistent, TESTED)
    points0, points1 = fit.points[:, tested]
    errors = signed_sampson_errors(fit.matrix, points0, points1)
    shared, scatter = shared_residuals(errors[:, None], points0)
    least = MIN_SYSTEMATIC * fit.pair.estimator.threshold
    return bool(np.quantile(shared, 0.75) > max(least, SYSTEMATIC_OVER_NOISE * np.median(scatter)))


def is_spherical(view: View) -> bool:
    """Whether the image is equirectangular: twice as wide as high, with its ends joining up."""
    if not (view.gray and view.size and view.size[0] == 2 * view.size[1]):
        return False
    gray = view.gray()
    seam = np.abs(gray[:, 0] - gray[:, -1]).mean()
    return bool(0 < seam < MAX_SEAM * np.abs(gray[:, 2:8] - gray[:, :6]).mean())
