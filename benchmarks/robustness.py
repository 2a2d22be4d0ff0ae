"""Write docs/robustness.md: `match` on unrelated pairs, and on rotated and shrunk ones."""

from collections.abc import Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from itertools import combinations, islice
from pathlib import Path

import cv2
import numpy as np

from boness_st import TwoViewGeometry, match
from boness_st.evaluate import metrics
from boness_st.evaluate.methods import LoadedImage
from boness_st.evaluate.report import markdown_table
from boness_st.geometry.projective import transfer
from boness_st.image import load_image
from boness_st.matching.options import PLAIN
from common import (
    CPU,
    data_parser,
    load_baseline,
    overlaid,
    read_rgb,
    read_set,
    remember_features,
    rotated,
    shown,
    write_page,
)

SCENES = "reichstag sacre_coeur colosseum_exterior castle-P19 lund_door buddha sceaux temple fern"


def places(data: Path) -> list[np.ndarray]:
    """A photograph of each of nine scenes of the pairs, and of 37 other places."""
    of_scenes = [sorted(data.glob(f"pairs/*/{name}/*.jpg"))[1] for name in SCENES.split()]
    commons = sorted(data.glob("photos/commons/*"))
    others = list({path.stem.rpartition("_")[0]: path for path in commons}.values())
    return list(map(read_rgb, others[1 :: len(others) // 38][:37] + of_scenes))


def gets_matrix(images: Sequence[np.ndarray]) -> bool:
    return match(*images, device=CPU).matrix is not None


def unrelated(pool: Executor, data: Path) -> str:
    def count_matrices(images: Sequence[np.ndarray], count: int) -> int:
        return sum(pool.map(gets_matrix, islice(combinations(images, 2), count), chunksize=20))

    images = places(data)
    rows = [["overlay", "pairs", "get a matrix"], ["none", "1,000", count_matrices(images, 1000)]]
    one_size = [
        cv2.resize(image, (576, 432), interpolation=cv2.INTER_AREA) for image in images[:15]
    ]
    for kind in ("stamp", "logo", "border"):
        marked = [overlaid(image, kind) for image in one_size]
        rows.append([kind, 100, count_matrices(marked, 100)])
    return markdown_table([list(map(str, row)) for row in rows])


def accuracy(found: TwoViewGeometry, back: np.ndarray, truth: metrics.Pose) -> float:
    if found.matrix is None:
        return 0.0
    points = found.points0[found.inliers], transfer(back, found.points1[found.inliers])
    pose = metrics.pose_from_fundamental(np.linalg.inv(back).T @ found.matrix, *points, truth)
    return 100 * float(metrics.accuracy(np.array(max(metrics.pose_errors(*pose, truth)))))


def transformed(data: Path) -> str:
    pairs = [p for name in ("imcpt", "strecha", "multiview") for p in read_set(data, name, 4).pairs]
    angles, sift = np.random.default_rng(0).uniform(0, 360, len(pairs)), load_baseline(data, "sift")

    def with_sift(*images: np.ndarray) -> TwoViewGeometry:
        found = (sift.extract(LoadedImage(load_image(image), CPU), 2048) for image in images)
        features = ({"keypoints": points, "descriptors": rows} for points, rows in found)
        return match(*features, **PLAIN | {"ratio": 0.85})

    rows = [[f"second image ({len(pairs)} pairs)", "match", "SIFT", "difference"]]
    for label, rotates, scale in (("upright", 0, 1), ("rotated", 1, 1), ("a quarter", 0, 0.25)):
        scores = []
        for (first, second, truth), angle in zip(pairs, angles, strict=True):
            other, back = rotated(read_rgb(second.path), angle * rotates, scale)
            fits = (way(read_rgb(first.path), other) for way in (match, with_sift))
            scores.append([accuracy(fit, back, truth) for fit in fits])
        both = np.transpose(scores)
        lead = shown([metrics.paired_difference(*both)])
        rows.append([label, *(f"{mean:.1f}" for mean in both.mean(1)), lead])
    return markdown_table(rows)


if __name__ == "__main__":
    folder = data_parser(__doc__).parse_args().data
    with ProcessPoolExecutor(initializer=remember_features) as processes:
        counts = unrelated(processes, folder)
    write_page("robustness", unrelated=counts, transformed=transformed(folder))
