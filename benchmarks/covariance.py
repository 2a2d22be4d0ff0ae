"""Are the predicted covariances calibrated, and does weighting by them improve a pose?"""

from collections.abc import Iterator
from functools import cache
from pathlib import Path

import cv2
import numpy as np
from scipy.optimize import least_squares
from scipy.stats import chi2, spearmanr

from boness_st import Extractor
from boness_st.evaluate import PairSet, metrics
from boness_st.evaluate.report import markdown_table
from boness_st.matching import MatchOptions, estimate, mutual_matches
from common import read_set

WEIGHTS = "default", "refined"
Matched = tuple[list[np.ndarray], list[np.ndarray]]  # both images' (M, 2) points and covariances


def matched(pairs: PairSet) -> Iterator[tuple[str, object, Matched]]:
    """Each pair's truth and matches, for each set of weights."""
    extractors = {name: Extractor("compact", device="cpu", weights=name) for name in WEIGHTS}

    @cache
    def features(path: Path) -> dict[str, tuple]:
        return {name: each.detect_and_describe(path) for name, each in extractors.items()}

    for first, second, truth in pairs.pairs:
        for name in WEIGHTS:
            (a, of_a), (b, of_b) = features(first.path)[name], features(second.path)[name]
            indices = mutual_matches(of_a, of_b).indices
            both = a[indices[:, 0]], b[indices[:, 1]]
            yield (
                name,
                truth,
                (
                    [x.keypoints.double().numpy() for x in both],
                    [x.covariances.double().numpy() for x in both],
                ),
            )


def calibration(truth: np.ndarray, matches: Matched) -> np.ndarray:
    """For each match within 4 px: squared Mahalanobis distance, error, and predicted trace."""
    (first, second), (of_first, of_second) = matches
    moved = metrics.transfer(truth, first)
    jacobians = np.stack([metrics.transfer(truth, first + step) - moved for step in np.eye(2)], 2)
    covariances = jacobians @ of_first @ jacobians.swapaxes(1, 2) + of_second
    errors = second - moved
    squared = np.einsum("ni,nij,nj->n", errors, np.linalg.inv(covariances), errors)
    lengths = np.linalg.norm(errors, axis=1)
    return np.column_stack([squared, lengths, covariances.trace(axis1=1, axis2=2)])[lengths < 4]


def refined_errors(truth: metrics.Pose, matches: Matched) -> list[float]:
    """The pose error after least squares on RANSAC's inliers: unweighted, then weighted."""
    fit = estimate(*matches[0], MatchOptions(model="essential"), truth[2:])
    if fit.matrix is None:
        return [metrics.FAILED_ANGLE] * 2
    first, second = (
        np.column_stack([x[fit.inliers], np.ones(fit.inliers.sum())]) for x in matches[0]
    )
    inverse0, inverse1 = np.linalg.inv(truth[2:])
    tangents = np.linalg.svd(fit.translation[None])[2][1:]

    def pose(step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return cv2.Rodrigues(step[:3])[0] @ fit.rotation, fit.translation + step[3:] @ tangents

    def sampson(step: np.ndarray, of_first: np.ndarray, of_second: np.ndarray) -> np.ndarray:
        rotation, translation = pose(step)
        fundamental = inverse1.T @ np.cross(translation, rotation.T).T @ inverse0
        lines0, lines1 = second @ fundamental, first @ fundamental.T
        parts = (
            np.einsum("ni,nij,nj->n", n[:, :2], c, n[:, :2])
            for n, c in ((lines0, of_first), (lines1, of_second))
        )
        return (second * lines1).sum(1) / np.sqrt(sum(parts))

    choices = [np.eye(2)[None]] * 2, [c[fit.inliers] for c in matches[1]]
    steps = (least_squares(sampson, np.zeros(5), args=choice, method="lm").x for choice in choices)
    return [max(metrics.pose_errors(*pose(step), truth)) for step in steps]


def covariance_table(data: Path) -> str:
    fits = [(n, calibration(t, m)) for n, t, m in matched(read_set(data, "oxford"))]
    poses = [(n, refined_errors(t, m)) for n, t, m in matched(read_set(data, "strecha", 30))]
    rows = [["weights", "in the 50% ellipse", "in the 95%", "rank correlation", "gain in mAA"]]
    for name in WEIGHTS:
        squared, lengths, traces = np.concatenate([rows for n, rows in fits if n == name]).T
        plain, weighted = (
            100 * metrics.accuracy(np.array([both for n, both in poses if n == name])).T
        )
        shares = (f"{(squared < chi2.ppf(level, 2)).mean():.0%}" for level in (0.5, 0.95))
        gain = "{:+.1f} ± {:.1f}".format(*metrics.paired_difference(weighted, plain))
        rows.append([name, *shares, f"{spearmanr(traces, lengths).statistic:.2f}", gain])
    return markdown_table(rows)
