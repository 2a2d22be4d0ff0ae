"""Run detectors over sets of pairs: with one descriptor for all, or each with its own."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal

import numpy as np
import torch

from .._support.devices import Device, choose_device
from .._support.options import check_number
from .._support.progress import progress_bar
from ..checkpoints.tensors import read_tensors, write_tensors
from ..features.descriptors import Descriptor
from ..geometry.estimators import has_poselib
from ..matching import MatchOptions
from ..matching.options import PLAIN
from .features import FeatureCache, digest, image_key
from .methods import as_method
from .metrics import accuracy
from .pairs import PairSet
from .scoring import Scores, score_pairs, tune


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
        results = []
        for pairs, budget, name in progress_bar(
            list(product(sets, budgets, methods)), "scores", show=progress
        ):
            chosen = starts[pairs.name]
            if tune_on:
                chosen = tune(partial(_cached_scores, features, name, tune_on, budget, 1), chosen)
            scores = _cached_scores(features, name, pairs, budget, seeds, chosen)
            results.append(
                Result(pairs.name, name, budget, chosen, scores, pairs.scenes, pairs.warped)
            )
        return results


def _options_for(pairs: PairSet, given: dict[str, Any]) -> MatchOptions:
    model = given.get("model", pairs.model)
    if model != "homography" and not pairs.has_poses:
        raise ValueError(
            f"{pairs.name} has homographies and no poses, so it cannot evaluate the model {model}"
        )
    defaults = {"model": model, "threshold": pairs.threshold if model == pairs.model else None}
    return MatchOptions(**defaults | given)


def _cached_scores(
    features: FeatureCache, name: str, pairs: PairSet, top_k: int, seeds: int, options: MatchOptions
) -> Scores:
    keys = {image: image_key(image) for image in pairs.shots}
    content = [
        (keys[a], keys[b], [np.asarray(part).tobytes() for part in truth])
        for a, b, truth in pairs.pairs
    ]
    path = (
        features.folder(name)
        / f"scores-{digest(content, top_k, seeds, options, has_poselib())}.safetensors"
    )
    if path.exists():
        return {key: value.numpy() for key, value in read_tensors(path)[0].items()}
    scores = score_pairs(pairs.pairs, features, name, top_k, options, seeds)
    write_tensors(path, {key: torch.from_numpy(value) for key, value in scores.items()}, {})
    return scores
