"""For docs/results.md: `invariant` beside ORB, SIFT, XFeat and `compact`."""

from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import torch

from boness_st import Extractor
from boness_st.evaluate import evaluate
from boness_st.evaluate.report import markdown_table
from boness_st.geometry.projective import transfer
from boness_st.interop import OpenCVDetector
from common import (
    BUDGETS,
    CPU,
    TUNING,
    Results,
    data_parser,
    load_baseline,
    read_rgb,
    read_sets,
    rotated,
    write_tables,
)

PAIRS_PER_SCENE = 25
RATIOS = {
    "invariant": (0.85, 0.9, 0.95),
    "compact": (0.9, 0.95, 0.99),
    "sift": (0.8, 0.85, 0.9),
    "xfeat": (0.9, 0.95, 0.99),
    "orb": (0.9, 0.95, 0.99),
}
SCENES = "reichstag", "fountain-P11", "buddha", "fern", "sceaux"
CHANGES = {"upright": [(0, 0.9)], "rotated": [(angle, 1) for angle in range(15, 360, 30)]}
CHANGES |= {"a third": [(0, 1 / 3)], "a third, at 45°": [(45, 1 / 3)]}
OPENCV_RATIO = 0.8
MAX_MISS = 3


def ours() -> dict[str, Extractor]:
    return {
        "invariant": Extractor("invariant", device=CPU),
        "compact": Extractor("compact", device=CPU, weights="refined"),
    }


def accuracies(data: Path, cache: Path) -> tuple[Results, dict[str, str]]:
    """Each method at each budget has the ratio that is best on the tuning scenes."""
    sets = read_sets(data, PAIRS_PER_SCENE)
    methods = ours() | {name: load_baseline(data / "weights", name) for name in list(RATIOS)[2:]}
    results, chosen = Results(), {name: [] for name in methods}
    for name, top_k in product(methods, BUDGETS):
        # ORB's best keypoints are not the first of a larger budget's.
        budgets = [top_k] if name == "orb" else BUDGETS
        run = partial(evaluate, sets, {name: methods[name]}, None, top_k=budgets, cache=cache)
        tried = {
            ratio: Results(r for r in run(seeds=1, ratio=ratio) if r.top_k == top_k)
            for ratio in RATIOS[name]
        }
        means = {ratio: each.means(name, top_k, TUNING).mean() for ratio, each in tried.items()}
        chosen[name].append(best := max(means, key=means.get))
        results += tried[best]
        print(name, top_k, means)
    return results, {name: " / ".join(map(str, both)) for name, both in chosen.items()}


def right_matches(finder: Any, images: list[np.ndarray]) -> Callable[[float, float], int]:
    matcher = cv2.BFMatcher(finder.defaultNorm())
    originals = [finder.detectAndCompute(image, None) for image in images]

    def count(angle: float, scale: float) -> int:
        total = 0
        for image, (first, of_first) in zip(images, originals, strict=True):
            other, back = rotated(image, angle, scale)
            second, of_second = finder.detectAndCompute(other, None)
            both = matcher.knnMatch(of_first, of_second, k=2)
            good = [a for a, b in both if a.distance < OPENCV_RATIO * b.distance]
            points = np.array([[first[m.queryIdx].pt, second[m.trainIdx].pt] for m in good])
            before, after = points.reshape(-1, 2, 2).swapaxes(0, 1)
            total += (np.linalg.norm(transfer(back, after) - before, axis=1) < MAX_MISS).sum()
        return round(total / len(images))

    return count


def invariance(data: Path) -> str:
    images = [read_rgb(sorted(data.glob(f"pairs/*/{name}/*.jpg"))[1])[..., 1] for name in SCENES]
    tfeat = partial(Extractor, "tfeat", data / "weights/tfeat-liberty.safetensors", device=CPU)
    finders = {
        "`OpenCVDetector.create`": OpenCVDetector.create(BUDGETS[0]),
        "sift": cv2.SIFT.create(BUDGETS[0]),
        "orb": cv2.ORB.create(BUDGETS[0]),
        "TFeat, `levels=4, oriented=True`": OpenCVDetector(tfeat(levels=4, oriented=True)),
        "TFeat": OpenCVDetector(tfeat()),
    }
    rows = [["right matches", *CHANGES]]
    for name, finder in finders.items():
        count = right_matches(finder, images)
        each = ([count(*change) for change in changes] for changes in CHANGES.values())
        rows.append([name, *(" to ".join(map(str, sorted({min(x), max(x)}))) for x in each)])
    return markdown_table(rows)


@torch.no_grad()
def main() -> None:
    arguments = data_parser(__doc__).parse_args()
    results, ratios = accuracies(arguments.data, arguments.work)
    print("the ratios:", ratios)
    features = results.table("features", "sift")
    write_tables("results", features=features, rotation=invariance(arguments.data))


if __name__ == "__main__":
    main()
