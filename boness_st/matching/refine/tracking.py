"""Tracking: carry unmatched keypoints into the other image, to give the fit more points."""

import numpy as np
from numpy import ndarray

from ...geometry.points import nearest
from ..core.alignment import Alignment, align
from ..types import Fit, Matches
from ..view import View

MAX_DISTANCE = 80
"""A keypoint is tracked if it is this near to an inlier, from whose affine map it starts."""
MIN_CORRELATION = 0.8
MAX_TRACKS = 512
"""From each image. The best keypoints come first."""
ENOUGH_INLIERS = 1024
"""A fit with this many gains nothing from tracks."""


def track_keypoints(fit: Fit) -> Fit:
    """Add a match for each keypoint that is found in the other image. The next fit tests them."""
    inliers, (first, second) = fit.matches[fit.inliers], fit.pair.views
    seeds = inliers[inliers.consistent & (np.linalg.det(inliers.affines) > 0)]
    if not len(seeds) or len(inliers) >= ENOUGH_INLIERS:
        return fit

    def tracks(*columns: ndarray) -> Matches:
        count = len(columns[0])
        return Matches(fit.pair, *(*columns, np.zeros(count, int), np.ones(count, bool)))

    rows, found, affines = track(
        first, second, inliers.unmatched(0), seeds.points0, seeds.points1, seeds.affines
    )
    indices = np.column_stack([rows, np.full_like(rows, -1)])
    forward = tracks(indices, first.keypoints[rows], found.points, found.covariances, affines)

    inverses = np.linalg.inv(seeds.affines)
    rows, found, affines = track(
        second, first, inliers.unmatched(1), seeds.points1, seeds.points0, inverses
    )
    indices, affines = np.column_stack([np.full_like(rows, -1), rows]), np.linalg.inv(affines)
    covariances = affines @ found.covariances @ affines.swapaxes(1, 2)
    back = tracks(indices, found.points, second.keypoints[rows], covariances, affines)
    return fit.with_outliers(forward + back)


def track(
    view: View, other: View, rows: ndarray, seeds: ndarray, partners: ndarray, affines: ndarray
) -> tuple[ndarray, Alignment, ndarray]:
    """Those of a view's keypoint `rows` that are found in the other view, where, and their maps."""
    rows = rows[view.allows(view.keypoints[rows])]
    guesses, affines, near = predict(view.keypoints[rows], seeds, partners, affines, MAX_DISTANCE)
    near &= ((guesses >= 0) & (guesses < other.gray.shape[::-1])).all(1)
    rows, guesses, affines = (x[near][:MAX_TRACKS] for x in (rows, guesses, affines))
    found = align(view.gray, other.gray, view.keypoints[rows], guesses, affines, MIN_CORRELATION)
    good = found.aligned & other.allows(found.points)
    return rows[good], Alignment(*(column[good] for column in found)), affines[good]


def predict(
    points: ndarray, seeds: ndarray, partners: ndarray, affines: ndarray, radius: float
) -> tuple[ndarray, ndarray, ndarray]:
    """Each point under its nearest seed's affine map; that map; whether the seed is in `radius`."""
    source = nearest(seeds, points, 1)[:, 0] if len(points) else np.zeros(0, int)
    offsets, affines = points - seeds[source], affines[source]
    guesses = partners[source] + np.einsum("nij,nj->ni", affines, offsets)
    return guesses, affines, np.linalg.norm(offsets, axis=1) < radius
