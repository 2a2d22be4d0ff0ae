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
"""A model with more coverage gets no second hypothesis."""
ITERATIONS = 100, 300
MAX_MATCHES = 400
SLACK = 2
"""The focal length is a guess, so RANSAC gets this multiple of the inlier threshold."""
MIN_SHARED = 0.97
"""Two models are the same if each explains this share of the other's inliers."""
PENALTY_SLOPE = 2
MAX_PENALTY = 0.3
"""A matrix that typical cameras cannot give loses at most this share of its score."""
CLUSTER_SIDE = 40


def with_second_hypothesis(fit: Fit, guide: Callable[[Fit], Fit]) -> Fit:
    """`guide(fit)`; or, if `fit` may be wrong, the same for a better second hypothesis."""
    best = guide(fit)
    if fit.pair.options.model != "fundamental" or fit.evidence.coverage >= MAX_AMBIGUOUS_COVERAGE:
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


def _score(fit: Fit) -> float:
    """The inliers, where a cluster counts as the root of its size; less a penalty."""
    assert fit.matrix is not None
    cells = np.floor(fit.matches.points0[fit.inliers] / CLUSTER_SIDE) @ [1, 2**24]
    distance = distance_from_essential(fit.matrix, *(v.extent for v in fit.pair.views))
    penalty = min(PENALTY_SLOPE * distance, MAX_PENALTY)
    return float(np.sqrt(np.unique(cells, return_counts=True)[1]).sum() * (1 - penalty))
