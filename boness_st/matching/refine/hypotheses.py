"""A second hypothesis for a fundamental matrix, from typical cameras; and the choice between two.

A fundamental matrix has two more degrees of freedom than a pose. With them it can fit a plane
together with repeated structure that is matched wrongly, as no real pair of cameras would.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy import ndarray

from ...geometry.degeneracy import distance_from_essential
from ..core.fitting import ransac, recover_inliers
from ..types import Fit

MAX_AMBIGUOUS_COVERAGE = 400
MAX_PLAUSIBLE_GAP = 0.005
"""A model with more coverage, and this near to an essential matrix, gets no second hypothesis."""
ITERATIONS = 100, 300
MAX_MATCHES = 400
SLACK = 2
"""The focal length is a guess, so RANSAC gets this multiple of the inlier threshold."""
MIN_SHARED = 0.97
"""Two models are the same if each explains this share of the other's inliers."""
PENALTY_SLOPE = 4
MAX_PENALTY = 0.3
"""A matrix that typical cameras cannot give loses at most this share of its score."""
CLUSTER_SIDE = 40
HALF_WEIGHT = 1 / 3
"""An inlier at this share of the threshold counts half, as wrong matches rarely fit closely."""


def with_second_hypothesis(fit: Fit, guide: Callable[[Fit], Fit]) -> Fit:
    """`guide(fit)`; or, if `fit` may be wrong, the same for a better second hypothesis."""
    best = guide(fit)
    if fit.pair.options.model != "fundamental":
        return best
    if fit.evidence.coverage >= MAX_AMBIGUOUS_COVERAGE and _gap(best) < MAX_PLAUSIBLE_GAP:
        return best
    other = fit_typical_cameras(fit, fit.selected | fit.matches.aligned)
    if not _are_same(fit, other):
        best = max(best, guide(other), key=_score)
    return max(best, fit_typical_cameras(best, best.selected), key=_score)


def fit_typical_cameras(fit: Fit, which: ndarray) -> Fit:
    """RANSAC for an essential matrix with guessed cameras, then refined as a fundamental one."""
    matches, pair, free = fit.matches, fit.pair, fit.pair.estimator
    calibrated = replace(
        free,
        model="essential",
        cameras=pair.assumed_cameras,
        threshold=SLACK * free.threshold,
        library="opencv" if free.library == "degensac" else free.library,
        min_iterations=ITERATIONS[0],
        max_iterations=min(ITERATIONS[1], free.max_iterations),
    )
    essential = ransac(matches, calibrated, which, MAX_MATCHES)
    if essential is None:
        return fit
    matrix = calibrated.in_pixels(essential)
    near = which & (free.residuals(matrix, *matches.model_points) < 1.5 * calibrated.threshold)
    other = recover_inliers(Fit.of(matches, near, matrix, near))
    return fit if other.matrix is None else other


def _are_same(first: Fit, second: Fit) -> bool:
    def explains(model: Fit, other: Fit) -> bool:
        assert model.matrix is not None
        estimator = model.pair.estimator
        errors = estimator.residuals(model.matrix, *other.matches.model_points[:, other.inliers])
        return bool((errors < SLACK * estimator.threshold).mean() > MIN_SHARED)

    return explains(first, second) and explains(second, first)


def _gap(fit: Fit) -> float:
    assert fit.matrix is not None
    return distance_from_essential(fit.matrix, *(view.extent for view in fit.pair.views))


def _score(fit: Fit) -> float:
    """The weighted inliers, where a cluster counts as the root of its sum; less a penalty."""
    assert fit.matrix is not None
    inliers, estimator = fit.matches[fit.inliers], fit.pair.estimator
    errors = estimator.residuals(fit.matrix, *inliers.model_points) / estimator.threshold
    cells = np.unique(np.floor(inliers.points0 / CLUSTER_SIDE) @ [1, 2**24], return_inverse=True)[1]
    support = np.sqrt(np.bincount(cells, 1 / (1 + (errors / HALF_WEIGHT) ** 2))).sum()
    return float(support * (1 - min(PENALTY_SLOPE * _gap(fit), MAX_PENALTY)))
