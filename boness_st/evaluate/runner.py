"""Run detectors over sets of pairs: match each pair, and compare its geometry with the truth."""

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal

import numpy as np
import torch

from .._support.devices import Device, choose_device
from .._support.messages import progress_bar
from .._support.options import check_number
from ..checkpoints.tensors import read_tensors, write_tensors
from ..features.descriptors import Descriptor
from ..geometry.cameras import Calibration, is_plausible
from ..geometry.estimators import WARPS, has_poselib
from ..geometry.projective import Size
from ..matching import MatchOptions, TwoViewGeometry
from ..matching.copies import WorkingCopy
from ..matching.images import bundled_extractor, extract_with
from ..matching.options import PLAIN
from ..matching.pair import ViewPair
from ..matching.pipeline import run_pipeline
from ..matching.result import to_geometry
from ..matching.retry import Retry
from ..matching.view import View
from . import metrics
from .features import FeatureCache, digest, image_key
from .methods import as_method
from .metrics import FAILED_ANGLE, Pose, accuracy
from .pairs import ImageFile, ImagePair, PairSet

Scores = dict[str, np.ndarray]
"""By name, a row for each pair and a column for each seed."""

CACHED_IMAGES = 64
RATIOS = (0.8, 0.85, 0.9, 0.94, 0.97, 0.99, 1.0)
THRESHOLD_FACTORS = (0.4, 0.6, 0.8, 1.0, 1.3, 1.7, 2.2)


@dataclass(frozen=True, eq=False)
class Result:
    """One detector on one set at one budget."""

    dataset: str
    detector: str
    top_k: int
    options: MatchOptions
    scores: Scores
    scenes: Sequence[str] = ()  # of each pair
    warped: bool = False  # as its `PairSet`

    def accuracies(self, name: str = "error") -> np.ndarray:
        """Each pair's share of the mAA, in per cent, averaged over seeds."""
        return np.asarray(100 * accuracy(self.scores[name]).mean(1))

    @property
    def maa(self) -> float:
        """The mean over pairs."""
        return float(self.accuracies().mean())

    def by_scene(self) -> dict[str, np.ndarray]:
        """`accuracies`, split by the pairs' scenes."""
        accuracies = self.accuracies()
        scenes = np.array(self.scenes or [self.dataset] * len(accuracies))
        return {str(name): accuracies[scenes == name] for name in dict.fromkeys(scenes)}


def evaluate(
    sets: Sequence[PairSet],
    detectors: Mapping[str, Any],
    descriptor: Descriptor[Any] | None,
    *,
    top_k: Sequence[int] = (2048,),
    seeds: int = 3,
    tune_on: PairSet | None = None,
    cache: str | os.PathLike[str] | None = None,
    device: Device = None,
    progress: bool = True,
    protocol: Literal["plain", "full"] = "plain",
    **options: Any,
) -> list[Result]:
    """Score every detector on every set at every budget.

    Args:
        detectors: by name, a `BoNeSSST`, a `peer(...)`, or a callable from a (3, H, W) image and
            `top_k` to (N, 2) keypoints, best first. A smaller budget takes the first of them.
        descriptor: from `load_descriptor`. None gives each method its own: ours have `compact`,
            or that of an `Extractor`.
        seeds: how often RANSAC runs on each pair.
        tune_on: tune each detector's ratio and inlier threshold on these pairs first.
        cache: a folder that keeps features and scores for later runs.
        protocol: `plain` is the paper's, one robust fit to the mutual matches. `full` is `match`'s.
        options: fields of `MatchOptions`. The model and the threshold default to the set's.
    """
    if protocol not in ("plain", "full"):
        raise ValueError(f"protocol must be plain or full, not {protocol!r}")
    options = (PLAIN if protocol == "plain" else {}) | options
    budgets = list(dict.fromkeys(check_number("top_k", k, int, minimum=1) for k in top_k))
    seeds = check_number("seeds", seeds, int, minimum=1)
    names = [pairs.name for pairs in sets]
    if len(set(names)) < len(names):
        raise ValueError(f"sets need names of their own, but these are {', '.join(names)}")
    starts = {pairs.name: _options_for(pairs, options) for pairs in sets}
    if tune_on:
        for start in starts.values():
            _options_for(tune_on, options | {"model": start.model})
    methods = {name: as_method(detector) for name, detector in detectors.items()}
    with TemporaryDirectory() as scratch:
        folders = Path(cache or scratch), Path(scratch)
        features = FeatureCache(methods, descriptor, max(budgets), choose_device(device), folders)
        features.fill([s for pairs in (*sets, tune_on) if pairs for s in pairs.shots], progress)
        for pairs in sets:
            _check_intrinsics(pairs, partial(features.size, next(iter(methods))))
        results = []
        jobs = list(product(sets, budgets, methods))
        for pairs, budget, name in progress_bar(jobs, "scores", show=progress):
            chosen = starts[pairs.name]
            if tune_on:
                chosen = tune(partial(_cached_scores, features, name, tune_on, budget, 1), chosen)
            scores = _cached_scores(features, name, pairs, budget, seeds, chosen)
            result = Result(pairs.name, name, budget, chosen, scores, pairs.scenes, pairs.warped)
            results.append(result)
        return results


def _check_intrinsics(pairs: PairSet, size_of: Callable[[ImageFile], Size]) -> None:
    """Wrong intrinsics would spoil every score. Crops can make a few look odd, but hardly all."""
    if not pairs.has_poses:
        return
    cameras = {
        image: camera
        for pair in pairs.pairs
        for image, camera in zip(pair[:2], pair.truth[2:], strict=True)
    }
    if not any(is_plausible(camera, size_of(image)) for image, camera in cameras.items()):
        image, camera = next(iter(cameras.items()))
        (width, height), (x, y) = size_of(image), camera[:2, 2]
        raise ValueError(
            f"the intrinsics of {pairs.name} look normalised, in millimetres, or made for another "
            f"size: {image.path.name} is {width}x{height}, with a focal length of {camera[0, 0]:g} "
            f"and its centre at ({x:g}, {y:g}). Give them in the pixels of the files"
        )


def _options_for(pairs: PairSet, given: dict[str, Any]) -> MatchOptions:
    model = given.get("model", pairs.model)
    if model not in WARPS and not pairs.has_poses:
        raise ValueError(f"{pairs.name} has homographies and no poses, which {model} needs")
    defaults = {"model": model, "threshold": pairs.threshold if model == pairs.model else None}
    return MatchOptions(**defaults | given)


def _cached_scores(
    features: FeatureCache, name: str, pairs: PairSet, top_k: int, seeds: int, options: MatchOptions
) -> Scores:
    keys = {image: image_key(image) for image in pairs.shots}
    content = [(keys[a], keys[b], [np.asarray(x).tobytes() for x in t]) for a, b, t in pairs.pairs]
    key = digest(content, top_k, seeds, options, has_poselib())
    path = features.folder(name) / f"scores-{key}.safetensors"
    if path.exists():
        return {key: value.numpy() for key, value in read_tensors(path)[0].items()}
    scores = score_pairs(pairs.pairs, features, name, top_k, options, seeds)
    write_tensors(path, {key: torch.from_numpy(value) for key, value in scores.items()}, {})
    return scores


def score_pairs(
    pairs: Sequence[ImagePair],
    features: FeatureCache,
    name: str,
    top_k: int,
    options: MatchOptions,
    seeds: int,
) -> Scores:
    """Each pair's `error`, `inliers` and `rejected`. Poses add `rotation` and `translation`, of
    which `error` is the larger. Homographies add `repeatability`, `localisation` and `mma`.
    """
    with_pixels = any(map(options.runs, ("align", "search")))

    @lru_cache(CACHED_IMAGES)
    def load(image: ImageFile) -> tuple[View, WorkingCopy | None]:
        view = features.view(name, image, top_k)
        if not with_pixels:
            return view, None
        copy = WorkingCopy(features.load(name, image))
        return replace(view, gray=lambda: copy.gray), copy

    def score(pair: ImagePair) -> list[dict[str, float]]:
        (first, image0), (second, image1), truth = load(pair.first), load(pair.second), pair.truth
        cameras: Any = truth[2:] if options.model == "essential" else None
        calibration = Calibration(cameras)
        runs = (replace(options, seed=options.seed + n) for n in range(seeds))
        both = [ViewPair.of(first, second, run, calibration) for run in runs]
        retry = None
        if image0 and image1:
            invariant = partial(extract_with, bundled_extractor(features.device, "invariant"))
            own = partial(features.extract, name, top_k=top_k)
            retry = Retry((image0, image1), invariant, own, begins_invariant=False)
        fits = [to_geometry(*run_pipeline(each, retry=retry)) for each in both]
        return [_metrics(fit, first, second, truth) for fit in fits]

    # DEGENSAC's random numbers are global, so threads would spoil its seeds.
    threads = torch.get_num_threads() if options.estimator == "poselib" else 1
    with ThreadPoolExecutor(threads) as pool:
        rows = list(pool.map(score, pairs))
    return {name: np.array([[run[name] for run in row] for row in rows]) for name in rows[0][0]}


def _metrics(
    fit: TwoViewGeometry, first: View, second: View, truth: Pose | np.ndarray
) -> dict[str, float]:
    counts = {"inliers": int(fit.inliers.sum()), "rejected": int(fit.matrix is None)}
    if isinstance(truth, Pose):
        both = angular_errors(fit, truth)
        return {"error": max(both), "rotation": both[0], "translation": both[1]} | counts
    assert first.size and second.size
    keypoints = first.in_image(first.keypoints), second.in_image(second.keypoints)
    repeated, localisation = metrics.repeatability(*keypoints, truth, (first.size, second.size))
    error = np.inf if fit.matrix is None else metrics.corner_error(fit.matrix, truth, first.size)
    scores = {"error": error, "repeatability": repeated, "localisation": localisation}
    return scores | {"mma": metrics.matching_accuracy(fit.points0, fit.points1, truth)} | counts


def angular_errors(fit: TwoViewGeometry, truth: Pose) -> tuple[float, float]:
    """The errors of the rotation and of the translation's direction, in degrees."""
    if fit.matrix is None:
        return FAILED_ANGLE, FAILED_ANGLE
    if fit.model in WARPS:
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

    i, j = ratios.index(start.ratio), THRESHOLD_FACTORS.index(1.0)
    grid = list(product(range(len(ratios)), range(len(thresholds))))
    for rows, columns in ((len(ratios), 0), (0, len(thresholds)), (1, 1)):
        near = [(a, b) for a, b in grid if abs(a - i) <= rows and abs(b - j) <= columns]
        i, j = max([(i, j), *near], key=objective)
    return replace(start, ratio=ratios[i], threshold=thresholds[j])
