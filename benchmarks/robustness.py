"""`match` on unrelated pairs, on turned and shrunk ones, and on very many matches."""

import argparse
import math
import time
import tracemalloc
import zlib
from collections.abc import Callable
from itertools import combinations, islice
from pathlib import Path
from typing import Any
from unittest import mock

import cv2
import numpy as np
import torch

from boness_st import Extractor, TwoViewGeometry, match
from boness_st.evaluate import metrics
from boness_st.evaluate.methods import LoadedImage
from boness_st.evaluate.report import markdown_table
from boness_st.geometry.projective import transfer
from boness_st.image import Raster, load_image
from boness_st.matching import search
from boness_st.matching.alignment import align
from boness_st.matching.api import bundled_extractor
from boness_st.matching.filter import local_affines, outvoted
from boness_st.matching.options import PLAIN
from common import load_baseline, read_set, shown

SCENES = "reichstag sacre_coeur colosseum_exterior castle-P19 lund_door buddha sceaux temple fern"


def remembered(function: Callable[..., Any]) -> Callable[..., Any]:
    """Every photograph is in 45 pairs, and in each the same copies of it are looked at."""
    results: dict[Any, Any] = {}

    def call(*arguments: Any, **options: Any) -> Any:
        rasters = [item for item in arguments if isinstance(item, Raster)]
        key = str(options), *(zlib.crc32(np.ascontiguousarray(item.pixels)) for item in rasters)
        if key not in results:
            results[key] = function(*arguments, **options)
        return results[key]

    return call


def places(data: Path, start: int) -> list[Path]:
    """A photograph of each of nine scenes of the pairs, and of other places, for 1,000 pairs."""
    of_scenes = [sorted(data.glob(f"pairs/*/{name}/*.jpg"))[start] for name in SCENES.split()]
    by_place = {
        path.stem.rpartition("_")[0]: path for path in sorted(data.glob("photos/commons/*"))
    }
    others = list(by_place.values())
    return of_scenes + others[start :: len(others) // 38][: 46 - len(of_scenes)]


def unrelated(data: Path, count: int = 1000) -> None:
    rasters, ours = (
        [load_image(path) for path in places(data, 1)],
        bundled_extractor(torch.device("cpu")),
    )
    files = {"disk": "disk", "tfeat": "tfeat-liberty"}
    extractors = {"compact": ours} | {
        name: Extractor(name, data / f"weights/{file}.safetensors", device="cpu", weights="refined")
        for name, file in files.items()
    }
    with mock.patch.object(search, "find_similarity", remembered(search.find_similarity)):
        for name, extractor in extractors.items():
            extractor.detect_and_describe = remembered(extractor.detect_and_describe)
            pairs = islice(combinations(rasters, 2), count)
            passed = [match(*pair, extractor=extractor).matrix is not None for pair in pairs]
            print(
                f"{name}: {sum(passed)} of {len(passed)} unrelated pairs get a matrix", flush=True
            )


def changed(image: np.ndarray, angle: float, scale: float) -> tuple[np.ndarray, np.ndarray]:
    """Shrunk and turned, on a black canvas that holds all of it; and the homography back."""
    small = cv2.resize(image, None, None, scale, scale, cv2.INTER_AREA)
    size = np.array(small.shape[1::-1])
    turn = np.vstack([cv2.getRotationMatrix2D(((size - 1) / 2).tolist(), angle, 1), [0, 0, 1]])
    canvas = np.ceil(np.abs(turn[:2, :2]) @ size - 1e-6)
    turn[:2, 2] += (canvas - size) / 2
    shrink = np.array([[scale, 0, (scale - 1) / 2], [0, scale, (scale - 1) / 2], [0, 0, 1]])
    turned = cv2.warpAffine(small, turn[:2], canvas.astype(int).tolist(), flags=cv2.INTER_CUBIC)
    return turned, np.linalg.inv(turn @ shrink)


def accuracy(found: TwoViewGeometry, back: np.ndarray, truth: metrics.Pose) -> float:
    if found.matrix is None:
        return 0.0
    points = found.points0[found.inliers], transfer(back, found.points1[found.inliers])
    pose = metrics.pose_from_fundamental(np.linalg.inv(back).T @ found.matrix, *points, truth)
    return 100 * float(metrics.accuracy(np.array(max(metrics.pose_errors(*pose, truth)))))


def turned(data: Path, every: int = 21) -> None:
    pairs = [p for name in ("imcpt", "strecha", "multiview") for p in read_set(data, name).pairs][
        ::every
    ]
    angles = np.random.default_rng(0).uniform(0, 360, len(pairs))

    def with_sift(*images: np.ndarray) -> TwoViewGeometry:
        pictures = (LoadedImage(load_image(image), torch.device("cpu")) for image in images)
        found = (load_baseline(data, "sift").extract(picture, 2048) for picture in pictures)
        features = (dict(zip(("keypoints", "descriptors"), item, strict=True)) for item in found)
        return match(*features, **PLAIN | {"ratio": 0.85})

    rows = [[f"second image ({len(pairs)} pairs)", "match", "SIFT", "difference"]]
    for label, turning, scale in (("upright", 0, 1), ("turned", 1, 1), ("a quarter", 0, 0.25)):
        scores = []
        for (first, second, truth), angle in zip(pairs, angles, strict=True):
            images = [np.asarray(load_image(shot.path).pixels) for shot in (first, second)]
            other, back = changed(images[1], angle * turning, scale)
            scores.append(
                [accuracy(way(images[0], other), back, truth) for way in (match, with_sift)]
            )
        ours, sift = np.transpose(scores)
        rows.append(
            [
                label,
                f"{ours.mean():.1f}",
                f"{sift.mean():.1f}",
                shown([metrics.paired_difference(ours, sift)]),
            ]
        )
        print(rows[-1], flush=True)
    print(markdown_table(rows))


def growth(_: Path) -> None:
    """Half the matches are right. The peak is of NumPy's memory; torch works in fixed pieces."""
    random, rows = (
        np.random.default_rng(0),
        [["matches", "filter, ms", "MiB", "alignment, ms", "MiB"]],
    )
    gray = torch.from_numpy(cv2.GaussianBlur(random.random((1500, 2000), np.float32), (0, 0), 1.5))
    for count in (2000, 20_000):
        first, second = random.uniform(20, 1480, (2, count, 2))
        second[::2] = first[::2] + random.normal(0, 0.5, (count // 2, 2))
        affines = np.tile(np.eye(2), (count, 1, 1))
        jobs = (
            lambda a=first, b=second: outvoted(a, b, local_affines(a, b)[1]),
            lambda a=first, b=second, maps=affines: align(gray, gray, a, b, maps),
        )
        rows.append([f"{count:,}", *(cell for job in jobs for cell in _cost(job))])
    print(markdown_table(rows))


def _cost(job: Callable[[], object]) -> tuple[str, str]:
    least = math.inf
    for _ in range(5):
        start = time.perf_counter()
        job()
        least = min(least, time.perf_counter() - start)
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{1000 * least:.0f}", f"{peak / 2**20:.1f}"


def main() -> None:
    parts = {part.__name__: part for part in (unrelated, turned, growth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that docs/development.md describes")
    parser.add_argument("part", choices=parts)
    arguments = parser.parse_args()
    parts[arguments.part](arguments.data)


if __name__ == "__main__":
    main()
