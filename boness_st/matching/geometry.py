"""From matches to a homography, a fundamental matrix or a relative pose."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .._support.extras import require
from .._support.options import check_options, option
from .matches import RATIO, mutual_matches

Model = Literal["homography", "fundamental", "essential"]
Intrinsics = tuple[ArrayLike, ArrayLike]

THRESHOLDS = {"homography": 2.0, "fundamental": 0.75, "essential": 1.0}
MINIMAL_SAMPLES = {"homography": 4, "fundamental": 7, "essential": 5}


@dataclass(frozen=True, kw_only=True)
class MatchOptions:
    """How to match two images and fit their geometry."""

    model: Model = option("fundamental", "what to estimate; essential needs the intrinsics")
    ratio: float = option(RATIO, "the ratio test's limit, both ways; 1 for none", least=0, most=1)
    threshold: float | None = option(
        None,
        "the inlier limit in px (default: homography 2, fundamental 0.75, essential 1)",
        least=1e-6,
    )
    estimator: Literal["poselib", "degensac"] = option(
        "poselib", "PoseLib, or the paper's DEGENSAC"
    )
    max_iterations: int = option(5000, "RANSAC's budget", least=1)
    seed: int = option(0, "RANSAC's seed", least=0, most=2**31 - 1)

    def __post_init__(self) -> None:
        check_options(self)
        if self.estimator == "degensac" and self.model == "essential":
            raise ValueError("DEGENSAC estimates no essential matrix: use the estimator poselib")

    @property
    def inlier_threshold(self) -> float:
        return THRESHOLDS[self.model] if self.threshold is None else self.threshold


@dataclass(frozen=True, eq=False)
class TwoViewGeometry:
    """M matches and the model that fits them. Too few matches give `matrix` None."""

    model: Model
    matrix: np.ndarray | None
    """(3, 3): x₁ ~ H x₀, or x₁ᵀ F x₀ = 0 in pixels, or the same for E in camera coordinates."""
    inliers: np.ndarray
    """(M,) bool."""
    points0: np.ndarray
    """(M, 2) in the first image."""
    points1: np.ndarray
    matches: np.ndarray
    """(M, 2) indices into the two images' keypoints."""
    rotation: np.ndarray | None = None
    """For an essential matrix, X₁ = R X₀ + t, with t of unit length."""
    translation: np.ndarray | None = None


def match(
    features0: Mapping[str, Any],
    features1: Mapping[str, Any],
    model: Model = "fundamental",
    *,
    intrinsics: Intrinsics | None = None,
    **options: Any,
) -> TwoViewGeometry:
    """Match two results of `Extractor.extract`, and estimate their geometry.

    Args:
        intrinsics: both 3x3 camera matrices, for the model `essential`.
        options: any other field of `MatchOptions`.
    """
    chosen = MatchOptions(model=model, **options)
    (points0, descriptors0), (points1, descriptors1) = _unpack(features0), _unpack(features1)
    indices = mutual_matches(descriptors0, descriptors1, chosen.ratio).indices.cpu().numpy()
    geometry = estimate(points0[indices[:, 0]], points1[indices[:, 1]], chosen, intrinsics)
    return replace(geometry, matches=indices)


def _unpack(features: Mapping[str, Any]) -> tuple[np.ndarray, Tensor]:
    if not isinstance(features, Mapping) or not {"keypoints", "descriptors"} <= features.keys():
        raise TypeError(
            "match takes two results of Extractor.extract, with keypoints and descriptors"
        )
    points, descriptors = (
        torch.as_tensor(features[key]).detach() for key in ("keypoints", "descriptors")
    )
    if points.ndim == 3 and len(points) == 1:
        points, descriptors = points[0], descriptors[0]
    if points.ndim != 2 or len(points) != len(descriptors):
        shapes = f"{tuple(points.shape)} and {tuple(descriptors.shape)}"
        raise ValueError(f"keypoints and descriptors must be (N, 2) and (N, D), not {shapes}")
    return points.cpu().numpy(), descriptors


def estimate(
    points0: ArrayLike,
    points1: ArrayLike,
    options: MatchOptions,
    intrinsics: Intrinsics | None = None,
) -> TwoViewGeometry:
    """Fit a model robustly to (M, 2) corresponding points."""
    first, second = (np.ascontiguousarray(points, np.float64) for points in (points0, points1))
    if first.shape != second.shape or first.shape[1:] != (2,):
        raise ValueError(f"points must both be (M, 2), not {first.shape} and {second.shape}")
    cameras = _cameras(intrinsics) if options.model == "essential" else []
    matches = np.arange(len(first)).repeat(2).reshape(-1, 2)
    failed = TwoViewGeometry(
        options.model, None, np.zeros(len(first), bool), first, second, matches
    )
    # A minimal sample fits any matches, so it takes one more to show anything.
    least = MINIMAL_SAMPLES[options.model] + 1
    if len(first) < least:
        return failed
    fit = _degensac if options.estimator == "degensac" else _poselib
    found = fit(first, second, options, cameras)
    if (
        found["inliers"].sum() < least
        or not np.isfinite(found["matrix"]).all()
        or not found["matrix"].any()
    ):
        return failed
    return replace(failed, **found)


def _cameras(intrinsics: Intrinsics | None) -> list[dict[str, Any]]:
    matrices = np.array([np.asarray(k, float) for k in (() if intrinsics is None else intrinsics)])
    if matrices.shape != (2, 3, 3):
        raise ValueError("an essential matrix needs both 3x3 camera matrices: intrinsics=(K0, K1)")
    parameters = matrices[:, [0, 1, 0, 1], [0, 1, 2, 2]]
    if not np.isfinite(parameters).all() or (parameters[:, :2] <= 0).any():
        raise ValueError("the intrinsics must be finite, with positive focal lengths")
    return [{"model": "PINHOLE", "width": 0, "height": 0, "params": list(p)} for p in parameters]


def _poselib(
    first: np.ndarray, second: np.ndarray, options: MatchOptions, cameras: list[dict[str, Any]]
) -> dict[str, Any]:
    poselib = require("poselib", "geometry")
    ransac = {
        "max_reproj_error": options.inlier_threshold,
        "max_epipolar_error": options.inlier_threshold,
        "min_iterations": min(500, options.max_iterations),
        "max_iterations": options.max_iterations,
        "seed": options.seed,
    }
    if options.model != "essential":
        matrix, info = getattr(poselib, f"estimate_{options.model}")(first, second, ransac)
        if options.model == "homography" and matrix[2, 2]:
            matrix = matrix / matrix[2, 2]
        return {"matrix": matrix, "inliers": np.array(info["inliers"], bool)}
    pose, info = poselib.estimate_relative_pose(first, second, *cameras, ransac)
    direction = pose.t / max(np.linalg.norm(pose.t), 1e-300)
    return {
        "matrix": np.cross(direction, pose.R.T).T,
        "inliers": np.array(info["inliers"], bool),
        "rotation": pose.R,
        "translation": direction,
    }


def _degensac(
    first: np.ndarray, second: np.ndarray, options: MatchOptions, _: Any
) -> dict[str, Any]:
    degensac = require("pydegensac", "degensac")
    find = (
        degensac.findHomography if options.model == "homography" else degensac.findFundamentalMatrix
    )
    matrix, inliers = find(
        first, second, options.inlier_threshold, 0.9999, options.max_iterations, seed=options.seed
    )
    return {"matrix": matrix, "inliers": np.array(inliers, bool)}
