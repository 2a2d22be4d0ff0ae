"""Fit the model: RANSAC, and inlier recovery with a refinement."""

import numpy as np
from numpy import ndarray

from ...geometry.estimators import Estimator
from ...geometry.refinement import refine_epipolar, refine_homography
from ..types import Fit, Matches
from .alignment import align_matches

MAX_RANSAC_MATCHES = 700
"""A fit that is refined afterwards, or only serves a test, needs no more matches than this."""
RECOVERY_THRESHOLDS = 4
"""Matches are recovered within this multiple of the inlier threshold."""


def align_and_fit(matches: Matches, selected: ndarray) -> Fit:
    """Alignment, RANSAC on the selected matches, and inlier recovery, as the options allow."""
    pair = matches.pair
    matches = align_matches(matches) if pair.aligns else matches
    limit = MAX_RANSAC_MATCHES if pair.options.readmit else None
    fit = Fit.of(matches, selected, ransac(matches, pair.estimator, selected, limit), selected)
    return recover_inliers(fit) if pair.options.readmit else fit


def recover_inliers(fit: Fit) -> Fit:
    """Add unselected matches near the model, such as isolated ones off the main plane; refit."""
    if fit.matrix is None:
        return fit
    matches, pair, estimator = fit.matches, fit.pair, fit.pair.estimator
    errors = estimator.residuals(fit.matrix, *matches.model_points)
    recovered = errors < RECOVERY_THRESHOLDS * estimator.threshold
    if pair.aligns and pair.options.filter:
        # An isolated match whose patches do not align is most likely wrong.
        recovered &= matches.consistent | matches.aligned
    used = fit.selected | recovered
    if used.sum() <= estimator.minimal_sample:
        return fit
    points0, points1 = matches.model_points[:, used]
    covariances = _model_covariances(matches[used])
    if estimator.model == "homography":
        matrix = refine_homography(fit.matrix, points0, points1, covariances)
    else:
        cameras = estimator.cameras if estimator.model == "essential" else None
        matrix = refine_epipolar(fit.matrix, points0, points1, covariances, cameras)
    refined = Fit.of(matches, fit.selected, matrix, used)
    return fit if refined.matrix is None else refined


def _model_covariances(matches: Matches) -> ndarray:
    """Carried from the second working copy to the coordinates of the model."""
    view, points = matches.pair.second, matches.points1
    jacobians = view.to_image[:2, :2]
    if view.lens:
        here = view.undistorted(points)
        slopes = np.stack([view.undistorted(points + step) - here for step in np.eye(2)], 2)
        jacobians = np.where(np.isfinite(slopes).all((1, 2), keepdims=True), slopes, jacobians)
    return np.asarray(jacobians @ matches.covariances @ jacobians.swapaxes(-1, -2))


def ransac(
    matches: Matches, estimator: Estimator, which: ndarray, limit: int | None = None
) -> ndarray | None:
    """Fit to the matches of a mask. Of more than `limit`, an even sample is taken."""
    some = np.flatnonzero(which)
    some = some[:: len(some) // limit + 1] if limit else some
    return estimator.fit(matches.model_points[0, some], matches.model_points[1, some])
