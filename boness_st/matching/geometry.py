"""A model of two views, and its robust fit to points."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike

from . import projective
from .estimators import run_estimator
from .options import MatchOptions, Model

Kind = Literal["general", "planar", "rotation", "none"]
Intrinsics = tuple[ArrayLike, ArrayLike]

MINIMAL_SAMPLES = {"homography": 4, "fundamental": 7, "essential": 5}
LEAST_ITERATIONS = 500
MOST_FOCAL_LENGTHS = 30
"""No pinhole camera's image is so many focal lengths wide."""


@dataclass(frozen=True, eq=False)
class TwoViewGeometry:
    """M matches, the model that fits them, and what kind of pair it is."""

    model: Model
    matrix: ndarray | None
    """(3, 3): x₁ ~ H x₀, or x₁ᵀ F x₀ = 0 in pixels, or the same for E in camera coordinates."""
    inliers: ndarray
    """(M,) bool."""
    points0: ndarray
    """(M, 2) in the first image."""
    points1: ndarray
    matches: ndarray
    """(M, 2) indices into the two images' keypoints."""
    rotation: ndarray | None = None
    """For an essential matrix, X₁ = R X₀ + t, with t of unit length, or zero without a baseline."""
    translation: ndarray | None = None
    kind: Kind = "general"
    """`planar`: a homography explains the pair; `rotation`: no baseline; `none`: no matrix."""
    reason: str | None = None
    """A sentence for the user, unless the kind is `general`."""

    def __repr__(self) -> str:
        counts = f"{self.inliers.sum()} inliers of {len(self.inliers)} matches"
        return f"<TwoViewGeometry: {self.model}, {self.kind}, {counts}>"


def no_geometry(model: Model, points0: ndarray, points1: ndarray, why: str) -> TwoViewGeometry:
    count = len(points0)
    matches, inliers = np.arange(count).repeat(2).reshape(-1, 2), np.zeros(count, bool)
    reason = f"There is no {model} matrix: too few matches {why}."
    return TwoViewGeometry(
        model, None, inliers, points0, points1, matches, kind="none", reason=reason
    )


def estimate(
    points0: ArrayLike,
    points1: ArrayLike,
    options: MatchOptions,
    intrinsics: Intrinsics | None = None,
) -> TwoViewGeometry:
    """One robust fit to (M, 2) corresponding points, without `match`'s filter and verdict."""
    first, second = (np.ascontiguousarray(points, np.float64) for points in (points0, points1))
    if first.shape != second.shape or first.shape[1:] != (2,):
        raise ValueError(f"points must both be (M, 2), not {first.shape} and {second.shape}")
    extents = [np.abs(points).max(initial=0) for points in (first, second)]
    cameras = checked_cameras(intrinsics, extents) if options.model == "essential" else None
    return with_matrix(fit(first, second, options, cameras), first, second, options, cameras)


def checked_cameras(intrinsics: Intrinsics | None, extents: ArrayLike) -> ndarray:
    """(2, 3, 3) camera matrices, for images whose coordinates reach `extents`."""
    given = [np.asarray(k, float) for k in (() if intrinsics is None else intrinsics)]
    if [k.shape for k in given] != [(3, 3)] * 2:
        raise ValueError("an essential matrix needs both 3x3 camera matrices: intrinsics=(K0, K1)")
    cameras = np.array(given)
    focal_lengths = cameras[:, [0, 1], [0, 1]].min(1)
    if not np.isfinite(cameras).all() or (focal_lengths <= 0).any():
        raise ValueError("the intrinsics must be finite, with positive focal lengths")
    if not np.allclose(cameras[:, 2], [0, 0, 1]):
        raise ValueError("the last row of the intrinsics must be 0 0 1: are they transposed?")
    if (focal_lengths * MOST_FOCAL_LENGTHS < extents).any():
        raise ValueError(
            f"the intrinsics must be in pixels, but a focal length is {focal_lengths.min():g}. If "
            "they are normalised, multiply their first two rows by the width and by the height"
        )
    return cameras


def fit(
    points0: ndarray,
    points1: ndarray,
    options: MatchOptions,
    cameras: Any,
    least_iterations: int = LEAST_ITERATIONS,
) -> ndarray | None:
    """The estimator's matrix, if it finds one."""
    # A minimal sample fits any matches, so it takes one more to show anything.
    if len(points0) <= MINIMAL_SAMPLES[options.model]:
        return None
    matrix = run_estimator(points0, points1, options, cameras, least_iterations)
    sound = matrix is not None and np.isfinite(matrix).all() and matrix.any()
    return matrix if sound else None


def residuals(
    matrix: ndarray, points0: ndarray, points1: ndarray, model: Model, cameras: Any
) -> ndarray:
    """What the threshold limits, for every estimator alike: (M,) in pixels."""
    if model == "homography":
        return projective.transfer_errors(matrix, points0, points1)
    fundamental = projective.to_fundamental(matrix, cameras) if model == "essential" else matrix
    return projective.sampson_errors(fundamental, points0, points1)


def with_matrix(
    matrix: ndarray | None,
    points0: ndarray,
    points1: ndarray,
    options: MatchOptions,
    cameras: Any,
    admitted: ndarray | bool = True,
) -> TwoViewGeometry:
    """The normalised matrix with its pose, and with its inliers among the `admitted` matches."""
    model = options.model
    failed = no_geometry(model, points0, points1, "fit one")
    if matrix is None:
        return failed
    errors = residuals(matrix, points0, points1, model, cameras)
    inliers = admitted & (errors < options.inlier_threshold)
    if inliers.sum() <= MINIMAL_SAMPLES[model]:
        return failed
    found = replace(failed, inliers=inliers, kind="general", reason=None)
    if model != "essential":
        scale = matrix[2, 2] if model == "homography" and matrix[2, 2] else np.linalg.norm(matrix)
        return replace(found, matrix=matrix / scale)
    rays = map(projective.rays, (points0[inliers], points1[inliers]), cameras)
    rotation, direction = projective.decompose(matrix, *rays)
    essential = projective.cross_matrix(direction) @ rotation
    return replace(found, matrix=essential, rotation=rotation, translation=direction)
