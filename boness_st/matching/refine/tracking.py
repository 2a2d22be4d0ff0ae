"""Tracking: carry unmatched keypoints into the second image, to give the fit more points."""

import numpy as np
from numpy import ndarray

from ...geometry.points import nearest
from ..core.alignment import align
from ..types import Fit, Matches

MAX_DISTANCE = 80
"""A keypoint is tracked if it is this near to an inlier, from whose affine map it starts."""
MIN_CORRELATION = 0.8
MAX_TRACKS = 512
"""The best keypoints come first."""
ENOUGH_INLIERS = 1024
"""A fit with this many gains nothing from tracks."""


def track_keypoints(fit: Fit) -> Fit:
    """Add a match for each keypoint that is found in the second image. The next fit tests them."""
    inliers, (first, second) = fit.matches[fit.inliers], fit.pair.views
    seeds = inliers[inliers.consistent & (np.linalg.det(inliers.affines) > 0)]
    if not len(seeds) or len(inliers) >= ENOUGH_INLIERS:
        return fit
    rows = inliers.unmatched(0)
    guesses, affines, near = predict(
        first.keypoints[rows], seeds.points0, seeds.points1, seeds.affines, MAX_DISTANCE
    )
    near &= ((guesses >= 0) & (guesses < second.gray.shape[::-1])).all(1)
    rows, guesses, affines = (x[near][:MAX_TRACKS] for x in (rows, guesses, affines))
    found = align(first.gray, second.gray, first.keypoints[rows], guesses, affines, MIN_CORRELATION)
    tracks = Matches(
        fit.pair,
        indices=np.column_stack([rows, np.full_like(rows, -1)]),
        points0=first.keypoints[rows],
        points1=found.points,
        covariances=found.covariances,
        affines=affines,
        support=np.zeros_like(rows),
        aligned=found.aligned,
    )
    return fit.with_outliers(tracks[found.aligned & second.allows(found.points)])


def predict(
    points: ndarray, seeds: ndarray, partners: ndarray, affines: ndarray, radius: float
) -> tuple[ndarray, ndarray, ndarray]:
    """Each point under its nearest seed's affine map; that map; whether the seed is in `radius`."""
    source = nearest(seeds, points, 1)[:, 0]
    offsets, affines = points - seeds[source], affines[source]
    guesses = partners[source] + np.einsum("nij,nj->ni", affines, offsets)
    return guesses, affines, np.linalg.norm(offsets, axis=1) < radius
