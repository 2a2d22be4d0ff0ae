"""Which matches of a pair to store. A mapper trusts them all, so near misses must stay out."""

import numpy as np
from numpy import ndarray

from ..geometry.degeneracy import of_neighbours
from ..geometry.projective import signed_sampson_errors
from ..matching.types import Fit, Matches, Verdict


def stored_matches(fit: Fit, verdict: Verdict) -> Matches:
    """The inliers of a verified pair; for a fundamental matrix, allowing for an unknown lens."""
    # A collection has better pairs than a contested one, and a false one would harm its model.
    if verdict.kind == "none" or verdict.contested or fit.matrix is None:
        return fit.matches[np.zeros_like(fit.inliers)]
    if fit.pair.options.model != "fundamental":
        return fit.matches[fit.inliers]
    return fit.matches[fit.inliers | _off_with_their_neighbours(fit, fit.matrix)]


def _off_with_their_neighbours(fit: Fit, fundamental: ndarray) -> ndarray:
    """(M,) selected matches whose epipolar error is that of their neighbours.

    Lens distortion moves neighbours off their lines alike, and a wrong match is off alone.
    """
    alike, matches = np.zeros_like(fit.selected), fit.matches[fit.selected]
    if len(matches):
        errors = signed_sampson_errors(fundamental, *matches.model_points)
        shared = np.median(of_neighbours(errors, matches.points0), 1)
        alike[fit.selected] = np.abs(errors - shared) < fit.pair.estimator.threshold
    return alike
