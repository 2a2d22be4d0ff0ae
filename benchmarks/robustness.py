"""For docs/results.md: `match` with the second image rotated or shrunk."""

from pathlib import Path

import cv2
import numpy as np
from matching import root_sift

from boness_st import TwoViewGeometry, match
from boness_st.evaluate import metrics
from boness_st.evaluate.report import markdown_table
from boness_st.geometry.projective import transfer
from boness_st.matching.options import PLAIN
from common import (
    data_parser,
    read_rgb,
    read_set,
    rotated,
    shown,
    write_tables,
)


def accuracy(found: TwoViewGeometry, back: np.ndarray, truth: metrics.Pose) -> float:
    if found.matrix is None:
        return 0.0
    points = found.undistorted0[found.inliers], transfer(back, found.undistorted1[found.inliers])
    pose = metrics.pose_from_fundamental(np.linalg.inv(back).T @ found.matrix, *points, truth)
    return 100 * float(metrics.accuracy(np.array(max(metrics.pose_errors(*pose, truth)))))


def transformed(data: Path) -> str:
    pairs = [p for name in ("imcpt", "strecha", "multiview") for p in read_set(data, name, 2).pairs]
    angles = np.random.default_rng(0).uniform(0, 360, len(pairs))

    def with_sift(*images: np.ndarray) -> TwoViewGeometry:
        features = (root_sift(cv2.cvtColor(image, cv2.COLOR_RGB2GRAY)) for image in images)
        return match(*features, ratio=0.85, **PLAIN)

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
