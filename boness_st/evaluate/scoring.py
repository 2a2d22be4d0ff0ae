"""Match each pair, estimate its geometry, and compare with the truth."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache

import numpy as np
import torch

from ..matching import MatchOptions, TwoViewGeometry, estimate, mutual_matches
from . import metrics
from .features import Features
from .metrics import FAILED_ANGLE, Pose
from .pairs import Pair, Shot

Scores = dict[str, np.ndarray]
"""By name, a row for each pair and a column for each seed."""

RATIOS = (0.8, 0.85, 0.9, 0.94, 0.97, 0.99, 1.0)
THRESHOLD_FACTORS = (0.4, 0.6, 0.8, 1.0, 1.3, 1.7, 2.2)


def score_pairs(
    pairs: Sequence[Pair],
    load: Callable[[Shot], Features],
    top_k: int,
    options: MatchOptions,
    seeds: int,
) -> Scores:
    """`error` and `inliers`; for poses also `rotation` and `translation`, of which `error` is the
    larger; for homographies also `repeatability` and `mma`, and `error` is the corner error.
    """

    def score(pair: Pair) -> list[dict[str, float]]:
        return _score_pair(load(pair.first), load(pair.second), pair.truth, top_k, options, seeds)

    # DEGENSAC's random numbers are global, so threads would spoil its seeds.
    with ThreadPoolExecutor(
        torch.get_num_threads() if options.estimator == "poselib" else 1
    ) as pool:
        rows = list(pool.map(score, pairs))
    return {name: np.array([[run[name] for run in row] for row in rows]) for name in rows[0][0]}


def _score_pair(
    first: Features,
    second: Features,
    truth: Pose | np.ndarray,
    top_k: int,
    options: MatchOptions,
    seeds: int,
) -> list[dict[str, float]]:
    keypoints = first.keypoints[:top_k].numpy(), second.keypoints[:top_k].numpy()
    matches = mutual_matches(first.descriptors[:top_k], second.descriptors[:top_k], options.ratio)
    indices = matches.indices.cpu().numpy()
    points = keypoints[0][indices[:, 0]], keypoints[1][indices[:, 1]]
    intrinsics = (truth.intrinsics0, truth.intrinsics1) if isinstance(truth, Pose) else None
    fits = [
        estimate(*points, replace(options, seed=options.seed + n), intrinsics) for n in range(seeds)
    ]
    if isinstance(truth, Pose):
        angles = [_angles(fit, truth) for fit in fits]
        rows = [
            {"error": max(both), "rotation": both[0], "translation": both[1]} for both in angles
        ]
    else:
        sizes = tuple(first.size.tolist()), tuple(second.size.tolist())
        classical = {
            "repeatability": metrics.repeatability(*keypoints, truth, sizes),
            "mma": metrics.matching_accuracy(*points, truth),
        }
        errors = (
            np.inf if f.matrix is None else metrics.corner_error(f.matrix, truth, sizes[0])
            for f in fits
        )
        rows = [{"error": error} | classical for error in errors]
    return [row | {"inliers": int(fit.inliers.sum())} for row, fit in zip(rows, fits, strict=True)]


def _angles(fit: TwoViewGeometry, truth: Pose) -> tuple[float, float]:
    if fit.matrix is None:
        return FAILED_ANGLE, FAILED_ANGLE
    if fit.model == "homography":
        return metrics.homography_pose_errors(fit.matrix, truth)
    if fit.rotation is not None and fit.translation is not None:
        return metrics.pose_errors(fit.rotation, fit.translation, truth)
    inliers = fit.points0[fit.inliers], fit.points1[fit.inliers]
    return metrics.pose_errors(*metrics.pose_from_fundamental(fit.matrix, *inliers, truth), truth)


def tune(score: Callable[[MatchOptions], Scores], start: MatchOptions) -> MatchOptions:
    """The paper's search: the best ratio, then the best threshold, then a 3x3 grid around both.

    The aim is the sum of the rotation and translation mAA, or the corner mAA. Ties keep the start.
    """
    thresholds = [round(start.inlier_threshold * factor, 4) for factor in THRESHOLD_FACTORS]
    ratios = sorted({*RATIOS, start.ratio})

    @cache
    def merit(at: tuple[int, int]) -> float:
        scores = score(replace(start, ratio=ratios[at[0]], threshold=thresholds[at[1]]))
        names = ("rotation", "translation") if "rotation" in scores else ("error",)
        return sum(float(metrics.accuracy(scores[name]).mean()) for name in names)

    def best(now: tuple[int, int], rows: range, columns: range) -> tuple[int, int]:
        grid = [
            (i, j)
            for i in rows
            if 0 <= i < len(ratios)
            for j in columns
            if 0 <= j < len(thresholds)
        ]
        return max([now, *grid], key=merit)

    i, j = ratios.index(start.ratio), THRESHOLD_FACTORS.index(1.0)
    i, j = best((i, j), range(len(ratios)), range(j, j + 1))
    i, j = best((i, j), range(i, i + 1), range(len(thresholds)))
    i, j = best((i, j), range(i - 1, i + 2), range(j - 1, j + 2))
    return replace(start, ratio=ratios[i], threshold=thresholds[j])
