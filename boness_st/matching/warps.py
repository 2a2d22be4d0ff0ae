"""The verdict on a warp: whether it holds over all of the overlap."""

import math

import numpy as np
from numpy import ndarray

from ..geometry.degeneracy import shared_residuals
from ..geometry.projective import transfer
from ..geometry.refinement import refine_warp
from .doubts import Doubt, Judgement
from .fit import Fit
from .kinds import TESTED, Kind

GRID = 24
INDEPENDENT_MATCHES = 25
"""Errors are correlated, so all matches together weigh only as much as this many."""
HALF_CONFIDENCE_SHARE = 0.15
"""A warp that misses this share of the matches has the confidence 0.5."""


def judge_warp(fit: Fit, kind: Kind) -> list[Judgement]:
    assert fit.matrix is not None
    matches, threshold = fit.matches, fit.pair.estimator.threshold
    tested = matches.spread_out(fit.selected & matches.strongly_consistent, TESTED)
    points0, points1 = fit.points[:, tested]
    residuals, _ = shared_residuals(transfer(fit.matrix, points0) - points1, points0)
    missed = float((residuals > threshold).mean()) if len(residuals) else 1.0
    if kind == "general":
        cause = Doubt.DEPTH
    else:
        cause = Doubt.BENT if fit.pair.options.model == "homography" else Doubt.TOO_SIMPLE

    fitted = matches.spread_out(fit.inliers, TESTED)
    (points0, points1), covariances = fit.points[:, fitted], matches.model_covariances[fitted]
    warp = refine_warp(fit.pair.options.model, fit.matrix, points0, points1, covariances)
    deviation = warp.deviations(np.vstack([_overlap(fit), points0])).max()
    deviation *= math.sqrt(max(1, fitted.sum() / INDEPENDENT_MATCHES))
    return [
        Judgement(1 / (1 + (missed / HALF_CONFIDENCE_SHARE) ** 3), cause),
        Judgement(math.erf(threshold / (deviation + 1e-12) / math.sqrt(2)), Doubt.EXTRAPOLATED),
    ]


def _overlap(fit: Fit) -> ndarray:
    """(N, 2) points of a grid on the first image that the warp takes into the second."""
    assert fit.matrix is not None
    first, second = fit.pair.views
    shares = np.mgrid[0 : 1 : GRID * 1j, 0 : 1 : GRID * 1j].reshape(2, -1).T
    points = shares * first.extent
    moved = transfer(fit.matrix, points)
    return np.asarray(points[((moved >= 0) & (moved <= second.extent)).all(1)])
