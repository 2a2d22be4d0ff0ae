"""For docs/results.md: `match` beside SIFT and ALIKED, and without each of its stages."""

import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, lru_cache, partial
from pathlib import Path

import cv2
import numpy as np
import torch

from boness_st import TwoViewGeometry, match
from boness_st.evaluate.methods import LoadedImage
from boness_st.evaluate.metrics import paired_difference
from boness_st.evaluate.pairs import ImagePair
from boness_st.evaluate.report import markdown_table
from boness_st.evaluate.runner import angular_errors
from boness_st.image import load_image
from boness_st.matching.options import PLAIN
from common import (
    CPU,
    INTERNET,
    data_parser,
    load_baseline,
    read_scenes,
    remember_features,
    scene_means,
    shown,
    write_tables,
)

Method = Callable[[Path, Path], TwoViewGeometry]

TOP_K = 4096
TIMED_EVERY = 16
ABLATION = {
    "`filter`": partial(match, filter=False, reject_overlays=True),
    "`align`": partial(match, align=False),
    "`guided`": partial(match, guided=False),
    "`search`": partial(match, search=False),
}


def root_sift(image: np.ndarray) -> dict[str, np.ndarray]:
    """OpenCV's, with the low threshold that fills the budget."""
    keypoints, rows = cv2.SIFT.create(TOP_K, contrastThreshold=0.01).detectAndCompute(image, None)
    rows = np.zeros((0, 128), np.float32) if rows is None else rows
    descriptors = np.sqrt(rows / rows.sum(1, keepdims=True).clip(1e-9))
    return {"keypoints": np.reshape([k.pt for k in keypoints], (-1, 2)), "descriptors": descriptors}


@lru_cache(128)
def sift_features(image: Path) -> dict[str, np.ndarray]:
    return root_sift(cv2.imread(str(image), cv2.IMREAD_GRAYSCALE))


baseline = cache(load_baseline)


@lru_cache(128)
@torch.no_grad()
def aliked_features(weights: Path, image: Path) -> dict[str, torch.Tensor]:
    loaded = LoadedImage(load_image(image), CPU)
    keypoints, descriptors = baseline(weights, "aliked").extract(loaded, TOP_K)
    return {"keypoints": keypoints, "descriptors": descriptors}


def methods(data: Path) -> dict[str, Method]:
    aliked = partial(aliked_features, data / "weights")
    return {
        "match": match,
        "ALIKED, our stages": lambda *paths: match(*map(aliked, paths), images=paths),
        "ALIKED, plain": lambda *paths: match(*map(aliked, paths), ratio=0.95, **PLAIN),
        "SIFT, plain": lambda *paths: match(*map(sift_features, paths), ratio=0.85, **PLAIN),
    }


def scene_errors(data: Path, pairs: list[ImagePair]) -> list[list[float]]:
    """For each pair, each method's error of the pose in degrees."""
    ways = (methods(data) | ABLATION).values()
    return [
        [max(angular_errors(way(first.path, second.path), truth)) for way in ways]
        for first, second, truth in pairs
    ]


def pair_times(data: Path) -> dict[str, float]:
    """The mean time from two files to a pose. Nothing is kept between calls."""
    scored = [pair for pairs in read_scenes(data).values() for pair in pairs]
    sample = scored[::TIMED_EVERY]
    ways, random = list(methods(data).items()), np.random.default_rng(0)
    times = {name: 0.0 for name, _ in ways}
    for first, second, _ in sample:
        match(first.path, second.path)  # new shapes cost the first call more
        for name, way in (ways[i] for i in random.permutation(len(ways))):
            sift_features.cache_clear()
            aliked_features.cache_clear()
            start = time.perf_counter()
            way(first.path, second.path)
            times[name] += 1000 * (time.perf_counter() - start) / len(sample)
    return times


def main(data: Path) -> None:
    scenes = read_scenes(data)
    with ProcessPoolExecutor(initializer=remember_features) as pool:
        errors = np.concatenate(list(pool.map(partial(scene_errors, data), scenes.values())))
    names = [*methods(data), *ABLATION]
    means = {name: scene_means(scenes, x) for name, x in zip(names, errors.T, strict=True)}
    print(*scenes, *(f"\n{name}: {values.round(1)}" for name, values in means.items()))

    def lead(name: str) -> str:
        return "" if name == "match" else shown([paired_difference(means[name], means["match"])])

    internet = np.isin(list(scenes), INTERNET)
    rows = [[f"{len(errors)} pairs", "all", "Internet", "lead over match"]]
    for name in methods(data):
        accuracies = means[name].mean(), means[name][internet].mean()
        rows.append([name, *(f"{accuracy:.1f}" for accuracy in accuracies), lead(name)])
    changes = [["without", "change"], *([name, lead(name)] for name in ABLATION)]
    write_tables("results", matching=markdown_table(rows), ablation=markdown_table(changes))


if __name__ == "__main__":
    main(data_parser(__doc__).parse_args().data)
