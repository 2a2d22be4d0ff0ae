"""For docs/results.md: `match` beside ALIKED, and without each of its stages."""

import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch
from boness_st.matching.second_pass import match_guided

from boness_st import match
from boness_st.evaluate import PairSet, Result
from boness_st.evaluate.methods import LoadedImage
from boness_st.evaluate.pairs import ImagePair
from boness_st.evaluate.report import markdown_table
from boness_st.evaluate.runner import angular_errors
from boness_st.image import load_image
from boness_st.matching import MatchOptions
from boness_st.matching.options import PLAIN
from common import (
    BUDGETS,
    CPU,
    Results,
    data_parser,
    load_baseline,
    read_sets,
    remember_features,
    write_tables,
)

TIMED_EVERY = 50


class Variant(NamedTuple):
    """A call of `match`. A stage that has no option is replaced, by its path below `matching`."""

    options: dict[str, Any]
    replaced: dict[str, Callable[..., object]] | None = None
    aliked: bool = False


ABLATION = {
    "`filter`": Variant({"filter": False, "reject_overlays": True}),
    "the filter's vote": Variant({}, {"core.affines.outvoted": lambda x, *_: np.isnan(x[:, 0])}),
    "`align`": Variant({"align": False}),
    "`readmit`": Variant({"readmit": False, "guided": True}),
    "`guided`": Variant({"guided": False}),
    "its second hypothesis": Variant({}, {"second_pass.with_second_hypothesis": match_guided}),
    "`search`": Variant({"search": False}),
}
METHODS = {
    "match": Variant({}),
    "ALIKED, our stages": Variant({}, aliked=True),
    "ours, plain": Variant(PLAIN),
    "ALIKED, plain": Variant(PLAIN, aliked=True),
}
baseline = cache(load_baseline)


@lru_cache(64)
def aliked_features(weights: Path, image: Path) -> tuple[torch.Tensor, torch.Tensor]:
    with torch.no_grad():
        return baseline(weights, "aliked").extract(
            LoadedImage(load_image(image), CPU), max(BUDGETS)
        )


def error(weights: Path, pairs: PairSet, pair: ImagePair, variant: Variant, top_k: int) -> float:
    """Of the pose, in degrees."""
    paths = pair.first.path, pair.second.path
    given: list[Any] = list(paths)
    options = variant.options | {"model": pairs.model, "threshold": pairs.threshold}
    options |= {"intrinsics": pair.truth[2:]} if pairs.model == "essential" else {}
    options |= {"images": paths} if variant.aliked else {"top_k": top_k}
    if variant.aliked:
        found = (aliked_features(weights, path) for path in paths)
        given = [{"keypoints": x[:top_k], "descriptors": rows[:top_k]} for x, rows in found]
    with ExitStack() as stack:
        for name, stand_in in (variant.replaced or {}).items():
            stack.enter_context(mock.patch(f"boness_st.matching.{name}", stand_in))
        return max(angular_errors(match(*given, **options), pair.truth))


def all_errors(weights: Path, pairs: PairSet, pair: ImagePair) -> dict[tuple[str, int], float]:
    return {
        (name, top_k): error(weights, pairs, pair, variant, top_k)
        for top_k in BUDGETS
        for name, variant in (METHODS | ABLATION).items()
    }


def accuracies(weights: Path, sets: list[PairSet]) -> Results:
    results = Results()
    with ProcessPoolExecutor(initializer=remember_features) as pool:
        for pairs in sets:
            rows = list(pool.map(partial(all_errors, weights, pairs), pairs.pairs, chunksize=12))
            for name, top_k in rows[0]:
                scores = {"error": np.array([[row[name, top_k]] for row in rows])}
                results.append(
                    Result(pairs.name, name, top_k, MatchOptions(), scores, pairs.scenes)
                )
    return results


def pair_times(data: Path) -> dict[str, float]:
    """The mean time from two files to a pose. Nothing is kept between calls."""
    weights, sets = data / "weights", read_sets(data)
    sample = [(pairs, pair) for pairs in sets for pair in pairs.pairs][::TIMED_EVERY]
    variants, random = list(METHODS.items()), np.random.default_rng(0)
    times = dict.fromkeys(METHODS, 0.0)
    for job in sample:
        error(weights, *job, METHODS["match"], BUDGETS[0])  # new shapes cost the first call more
        for name, variant in (variants[i] for i in random.permutation(len(variants))):
            aliked_features.cache_clear()
            start = time.perf_counter()
            error(weights, *job, variant, BUDGETS[0])
            times[name] += 1000 * (time.perf_counter() - start) / len(sample)
    return times


def main() -> None:
    data = data_parser(__doc__).parse_args().data
    results = accuracies(data / "weights", read_sets(data))
    print(results.each_scene())
    scenes = results.by_scene("match", BUDGETS[0])
    changes = [[name, results.lead(name, "match", scenes)] for name in ABLATION]
    write_tables(
        "results",
        matching=Results(r for r in results if r.detector in METHODS).table("two images", "match"),
        ablation=markdown_table([["without", "change"], *changes]),
    )


if __name__ == "__main__":
    main()
