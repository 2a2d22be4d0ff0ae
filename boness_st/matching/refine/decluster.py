"""Declustering: neighbouring matches share their errors, so crowded ones should weigh less."""

from dataclasses import replace

import numpy as np

from ...geometry.points import count_nearby
from ..types import Fit

CLUSTER_RADIUS = 40


def decluster(fit: Fit) -> Fit:
    """Widen each inlier's covariance by the root of the number of inliers near it."""
    crowd = np.ones(len(fit.matches))
    crowd[fit.inliers] = count_nearby(fit.matches.points0[fit.inliers], CLUSTER_RADIUS)
    covariances = fit.matches.covariances * np.sqrt(crowd)[:, None, None]
    return replace(fit, matches=replace(fit.matches, covariances=covariances))
