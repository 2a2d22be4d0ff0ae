"""Fit the model: RANSAC, inlier recovery with a refinement, and declustering."""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from ..geometry.estimators import Estimator
from ..geometry.points import count_nearby
from ..geometry.refinement import refine_epipolar, refine_homography
from .correspondences import Correspondences

MAX_RANSAC_MATCHES = 700
"""A fit that is refined afterwards, or only serves a test, needs no more matches than this."""
RECOVERY_THRESHOLDS = 4
"""Matches are recovered within this multiple of the inlier threshold."""
CLUSTER_RADIUS = 40


def fit_model(matches: Correspondences) -> Correspondences:
    """RANSAC on the selected matches."""
    limit = MAX_RANSAC_MATCHES if matches.pair.options.readmit else None
    matrix = ransac(matches, matches.pair.estimator, matches.selected, limit)
    return matches.with_model(matrix, matches.selected)


def recover_inliers(matches: Correspondences) -> Correspondences:
    """Add unselected matches near the model, such as isolated ones off the main plane; refit."""
    if matches.matrix is None:
        return matches
    pair, estimator = matches.pair, matches.pair.estimator
    errors = estimator.residuals(matches.matrix, *matches.model_points)
    recovered = errors < RECOVERY_THRESHOLDS * estimator.threshold
    if pair.aligns and pair.options.filter:
        # An isolated match whose patches do not align is most likely wrong.
        recovered &= matches.consistent | matches.aligned
    used = matches.selected | recovered
    if used.sum() <= estimator.minimal_sample:
        return matches
    points0, points1 = matches.model_points[:, used]
    covariances = _model_covariances(matches[used])
    if estimator.model == "homography":
        matrix = refine_homography(matches.matrix, points0, points1, covariances)
    else:
        cameras = estimator.cameras if estimator.model == "essential" else None
        matrix = refine_epipolar(matches.matrix, points0, points1, covariances, cameras)
    return matches.with_model(matrix, used)


def decluster(matches: Correspondences) -> Correspondences:
    """Neighbours share their errors, so widen each covariance by the root of their number."""
    crowd = np.ones(len(matches.inliers))
    crowd[matches.inliers] = count_nearby(matches.points0[matches.inliers], CLUSTER_RADIUS)
    return replace(matches, covariances=matches.covariances * np.sqrt(crowd)[:, None, None])


def _model_covariances(matches: Correspondences) -> ndarray:
    """Carried from the second working copy to the coordinates of the model."""
    view, points = matches.pair.second, matches.points1
    jacobians = view.to_image[:2, :2]
    if view.lens:
        here = view.undistorted(points)
        slopes = np.stack([view.undistorted(points + step) - here for step in np.eye(2)], 2)
        jacobians = np.where(np.isfinite(slopes).all((1, 2), keepdims=True), slopes, jacobians)
    return np.asarray(jacobians @ matches.covariances @ jacobians.swapaxes(-1, -2))


def ransac(
    matches: Correspondences, estimator: Estimator, which: ndarray, limit: int | None = None
) -> ndarray | None:
    """Fit to the matches of a mask. Of more than `limit`, an even sample is taken."""
    some = np.flatnonzero(which)
    some = some[:: len(some) // limit + 1] if limit else some
    return estimator.fit(matches.model_points[0, some], matches.model_points[1, some])
