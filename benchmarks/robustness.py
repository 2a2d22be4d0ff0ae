"""For docs/results.md: `match` with the second image rotated or shrunk."""

from pathlib import Path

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
    read_rgb,
    read_set,
    rotated,
    shown,
    write_tables,
)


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
    write_tables("results", transformed=transformed(data_parser(__doc__).parse_args().data))
