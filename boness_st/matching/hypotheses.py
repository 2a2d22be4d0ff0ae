"""A second hypothesis for a fundamental matrix, from typical cameras; and the choice between two.

A fundamental matrix has two more degrees of freedom than a pose. With them it can fit a plane
together with repeated structure that is matched wrongly, as no real pair of cameras would.
"""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from ..geometry.degeneracy import centred_camera, distance_from_essential
from .correspondences import Correspondences
from .fitting import CLUSTER_RADIUS, ransac, recover_inliers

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
MARGIN = 1.02


def is_ambiguous(matches: Correspondences) -> bool:
    return matches.pair.options.model == "fundamental" and matches.coverage < MAX_AMBIGUOUS_COVERAGE


def fit_typical_cameras(matches: Correspondences, which: ndarray) -> Correspondences:
    """RANSAC for an essential matrix with guessed cameras, then refined as a fundamental one."""
    pair, free = matches.pair, matches.pair.estimator
    guessed = np.array([centred_camera(view.extent, max(view.extent)) for view in pair.views])
    calibrated = replace(
        free,
        model="essential",
        cameras=guessed if pair.cameras is None else pair.cameras,
        threshold=SLACK * free.threshold,
        library="opencv" if free.library == "degensac" else free.library,
        min_iterations=ITERATIONS[0],
        max_iterations=min(ITERATIONS[1], free.max_iterations),
    )
    essential = ransac(matches, calibrated, which, MAX_MATCHES)
    if essential is None:
        return matches
    matrix = calibrated.in_pixels(essential)
    near = which & (free.residuals(matrix, *matches.model_points) < 1.5 * calibrated.threshold)
    refined = recover_inliers(replace(matches, matrix=matrix, selected=near))
    return matches if refined.matrix is None else refined


def are_same(first: Correspondences, second: Correspondences) -> bool:
    def explains(model: Correspondences, other: Correspondences) -> bool:
        assert model.matrix is not None
        estimator = model.pair.estimator
        errors = estimator.residuals(model.matrix, *other.model_points[:, other.inliers])
        return bool((errors < SLACK * estimator.threshold).mean() > MIN_SHARED)

    return explains(first, second) and explains(second, first)


def better(first: Correspondences, second: Correspondences) -> Correspondences:
    """The first, unless the second clearly scores higher."""
    return second if _score(second) > MARGIN * _score(first) else first


def _score(matches: Correspondences) -> float:
    """The inliers, where a cluster counts as the root of its size; less a penalty."""
    assert matches.matrix is not None
    cells = np.floor(matches.points0[matches.inliers] / CLUSTER_RADIUS) @ [1, 2**24]
    distance = distance_from_essential(matches.matrix, *(v.extent for v in matches.pair.views))
    penalty = min(PENALTY_SLOPE * distance, MAX_PENALTY)
    return float(np.sqrt(np.unique(cells, return_counts=True)[1]).sum() * (1 - penalty))
