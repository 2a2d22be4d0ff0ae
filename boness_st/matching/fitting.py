"""Fit the model: RANSAC, and then inlier recovery with a refinement."""

import numpy as np
from numpy import ndarray

from ..geometry.estimators import Estimator
from ..geometry.refinement import refine
from .correspondences import Correspondences

MAX_RANSAC_MATCHES = 700
"""A fit that is refined afterwards, or only serves a test, needs no more matches than this."""
RECOVERY_THRESHOLDS = 4
"""Matches are recovered within this multiple of the inlier threshold."""


def fit_model(matches: Correspondences) -> Correspondences:
    """RANSAC on the selected matches."""
    limit = MAX_RANSAC_MATCHES if matches.pair.options.readmit else None
    matrix = ransac(matches, matches.pair.estimator, matches.selected, limit)
    return matches.with_model(matrix, matches.selected)


def recover_inliers(matches: Correspondences) -> Correspondences:
    """Add unselected matches near the model, such as isolated ones off the main plane; refit."""
    if matches.matrix is None:
        return matches
    estimator, points = matches.pair.estimator, matches.image_points
    errors = estimator.residuals(matches.matrix, *points)
    recovered = errors < RECOVERY_THRESHOLDS * estimator.threshold
    if matches.aligned is not None and matches.pair.options.filter:
        # An isolated match whose patches do not align is most likely wrong.
        recovered &= matches.consistent | matches.aligned
    used = matches.selected | recovered
    if estimator.model == "homography":
        return matches.with_model(ransac(matches, estimator, used), used)
    linear = matches.pair.second.to_image[:2, :2]
    covariances = linear @ matches.covariances[used] @ linear.T
    cameras = estimator.cameras if estimator.model == "essential" else None
    matrix = refine(matches.matrix, points[0, used], points[1, used], covariances, cameras)
    return matches.with_model(matrix, used)


def ransac(
    matches: Correspondences, estimator: Estimator, which: ndarray, limit: int | None = None
) -> ndarray | None:
    """Fit to the matches of a mask. Of more than `limit`, an even sample is taken."""
    some = np.flatnonzero(which)
    some = some[:: len(some) // limit + 1] if limit else some
    return estimator.fit(matches.image_points[0, some], matches.image_points[1, some])
