"""Match each pair, estimate its geometry, and compare with the truth."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np
import torch

from ..geometry.cameras import Calibration
from ..matching import MatchOptions, TwoViewGeometry
from ..matching.api import extract_with, invariant_extractor
from ..matching.pipeline import run_pipeline
from ..matching.report import to_geometry
from ..matching.search import Search
from ..matching.types import ViewPair
from ..matching.view import View
from ..matching.working_copy import WorkingCopy
from . import metrics
from .features import FeatureCache
from .metrics import FAILED_ANGLE, Pose
from .pairs import ImageFile, ImagePair

Scores = dict[str, np.ndarray]
"""By name, a row for each pair and a column for each seed."""

CACHED_IMAGES = 64
RATIOS = (0.8, 0.85, 0.9, 0.94, 0.97, 0.99, 1.0)
THRESHOLD_FACTORS = (0.4, 0.6, 0.8, 1.0, 1.3, 1.7, 2.2)


def score_pairs(
    pairs: Sequence[ImagePair],
    features: FeatureCache,
    name: str,
    top_k: int,
    options: MatchOptions,
    seeds: int,
) -> Scores:
    """`error`, `inliers` and `rejected`. For poses also `rotation` and `translation`, of which
    `error` is the larger. For homographies also `repeatability`, `localisation`
    and `mma`.
    """

    with_pixels = any(map(options.runs, ("align", "search")))

    @lru_cache(CACHED_IMAGES)
    def view(image: ImageFile) -> View:
        return features.view(name, image, top_k, with_pixels=with_pixels)

    def score(pair: ImagePair) -> list[dict[str, float]]:
        first, second, truth = view(pair.first), view(pair.second), pair.truth
        cameras: Any = truth[2:] if options.model == "essential" else None
        calibration = Calibration(cameras)
        runs = (replace(options, seed=options.seed + n) for n in range(seeds))
        both = [ViewPair.of(first, second, run, calibration) for run in runs]
        search = None
        if first.raster and second.raster:
            images = WorkingCopy(first.raster), WorkingCopy(second.raster)
            invariant = partial(extract_with, invariant_extractor(features.device))
            search = Search(images, partial(features.extract, name, top_k=top_k), invariant)
        fits = [to_geometry(*run_pipeline(each, search=search)) for each in both]
        return [_metrics(fit, first, second, truth) for fit in fits]

    # DEGENSAC's random numbers are global, so threads would spoil its seeds.
    with ThreadPoolExecutor(
        torch.get_num_threads() if options.estimator == "poselib" else 1
    ) as pool:
        rows = list(pool.map(score, pairs))
    return {name: np.array([[run[name] for run in row] for row in rows]) for name in rows[0][0]}


def _metrics(
    fit: TwoViewGeometry, first: View, second: View, truth: Pose | np.ndarray
) -> dict[str, float]:
    counts = {"inliers": int(fit.inliers.sum()), "rejected": int(fit.matrix is None)}
    if isinstance(truth, Pose):
        both = angular_errors(fit, truth)
        return {"error": max(both), "rotation": both[0], "translation": both[1]} | counts
    keypoints = [view.in_image(view.keypoints) for view in (first, second)]
    assert first.size and second.size
    repeated, localisation = metrics.repeatability(
        keypoints[0], keypoints[1], truth, (first.size, second.size)
    )
    return {
        "error": np.inf
        if fit.matrix is None
        else metrics.corner_error(fit.matrix, truth, first.size),
        "repeatability": repeated,
        "localisation": localisation,
        "mma": metrics.matching_accuracy(fit.points0, fit.points1, truth),
    } | counts


def angular_errors(fit: TwoViewGeometry, truth: Pose) -> tuple[float, float]:
    """Of the rotation and of the translation's direction, in degrees."""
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
    def objective(at: tuple[int, int]) -> float:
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
        return max([now, *grid], key=objective)

    i, j = ratios.index(start.ratio), THRESHOLD_FACTORS.index(1.0)
    i, j = best((i, j), range(len(ratios)), range(j, j + 1))
    i, j = best((i, j), range(i, i + 1), range(len(thresholds)))
    i, j = best((i, j), range(i - 1, i + 2), range(j - 1, j + 2))
    return replace(start, ratio=ratios[i], threshold=thresholds[j])
