"""Measure each corner's error in a real second photograph (Eq. 4), without poses."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from ...geometry.points import nearest
from ...geometry.projective import sampson_errors
from ...matching.core.alignment import align
from ...matching.core.putative import putative_matches
from ...matching.options import MatchOptions
from ...matching.pipeline import first_pass
from ...matching.types import ViewPair
from ...matching.view import View, cosines

MIN_INLIERS = 60
MAX_SCALE = 2.1
"""Across a larger change of scale, few corners have a counterpart."""
MAX_COSINE = 0.96
"""A pair whose matches have a higher median cosine shows copies of one photograph."""
MAX_DISTANCE = 48
"""A corner is measured if it is this near to an inlier, whose affine map then holds for it."""
BORDER = 3
MAX_EPIPOLAR_ERROR = 1.5
MIN_RESPONSE_RATIO = 0.25
"""A weaker corner than this, relative to the pair's median, is no re-detection."""
LOST = 10.0
"""The error of a corner that is hidden, has moved, or is not re-detected: the paper's η_max."""


class UnusablePairError(Exception):
    """Its message is the cause, as a noun."""


@dataclass(frozen=True)
class Photo:
    view: View  # the features to match, with the pixels
    corners: ndarray  # (N, 2) Shi-Tomasi's
    responses: ndarray  # (N,)


def measure_pair(first: Photo, second: Photo) -> tuple[ndarray, ndarray]:
    """The error of each photograph's corners in the other, in pixels; NaN where it is unknown."""
    fit, verdict = first_pass(putative_matches(ViewPair(first.view, second.view, MatchOptions())))
    matches = fit.matches
    determinants = np.linalg.det(matches.affines)
    strong = fit.inliers & matches.strongly_consistent & (determinants > 0)
    if verdict.kind == "none" or fit.matrix is None or strong.sum() < MIN_INLIERS:
        raise UnusablePairError("too little overlap")
    if np.median(cosines(first.view, second.view, matches.indices[strong])) > MAX_COSINE:
        raise UnusablePairError("copies")
    if abs(np.log(np.median(determinants[strong]))) / 2 > np.log(MAX_SCALE):
        raise UnusablePairError("too large a change of scale")
    points0, points1, affines = (
        matches.points0[strong],
        matches.points1[strong],
        matches.affines[strong],
    )
    return (
        _errors(first, second, points0, points1, affines, fit.matrix),
        _errors(second, first, points1, points0, np.linalg.inv(affines), fit.matrix.T),
    )


def _errors(
    photo: Photo,
    other: Photo,
    points: ndarray,
    other_points: ndarray,
    affines: ndarray,
    fundamental: ndarray,
) -> ndarray:
    """Track each corner into the other photograph, and look for the nearest corner there."""
    grays = photo.view.gray, other.view.gray
    errors = np.full(len(photo.corners), np.nan)
    guesses, affines, near = predict(photo.corners, points, other_points, affines, MAX_DISTANCE)
    inside = ((guesses >= BORDER) & (guesses < np.subtract(grays[1].shape[::-1], BORDER + 1))).all(
        1
    )
    seen = np.flatnonzero(inside & near)
    errors[seen] = LOST

    tracked, aligned, _ = align(*grays, photo.corners[seen], guesses[seen], affines[seen])
    aligned &= sampson_errors(fundamental, photo.corners[seen], tracked) < MAX_EPIPOLAR_ERROR
    if aligned.any():
        seen, tracked = seen[aligned], tracked[aligned]
        partners = nearest(other.corners, tracked, 1)[:, 0]
        ratios = other.responses[partners] / photo.responses[seen]
        distances = np.linalg.norm(other.corners[partners] - tracked, axis=1).clip(max=LOST)
        errors[seen] = np.where(ratios > MIN_RESPONSE_RATIO * np.median(ratios), distances, LOST)
    return errors


def predict(
    points: ndarray, seeds: ndarray, partners: ndarray, affines: ndarray, radius: float
) -> tuple[ndarray, ndarray, ndarray]:
    """Each point under its nearest seed's affine map; that map; whether the seed is in `radius`."""
    source = nearest(seeds, points, 1)[:, 0]
    offsets, affines = points - seeds[source], affines[source]
    guesses = partners[source] + np.einsum("nij,nj->ni", affines, offsets)
    return guesses, affines, np.linalg.norm(offsets, axis=1) < radius
