"""The verdict: geometric verification, and the tests for a plane and for a pure rotation."""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from ..geometry.degeneracy import explains, fit_rotation, is_uncalibrated_rotation
from ..geometry.projective import cross_matrix, transfer_errors
from .correspondences import Correspondences, ViewPair
from .fitting import MAX_RANSAC_MATCHES, ransac

PLANE_ITERATIONS = 20
"""If nearly all matches fit a homography, few samples find it."""
MIN_SELECTED_SHARE = 0.6
MAX_CONTESTED_COVERAGE = 130


def min_coverage(pair: ViewPair) -> float:
    """More than chance gives: 12 cells with 2,048 keypoints, and fewer with fewer."""
    keypoints = min(len(pair.first.keypoints), len(pair.second.keypoints))
    return float(np.clip(12 * np.sqrt(keypoints / 2048), 6, 24))


def verify(matches: Correspondences) -> Correspondences:
    """Reject the pair unless its inliers cover enough of both images."""
    if matches.coverage < min_coverage(matches.pair):
        return replace(matches, kind="none")
    return matches


def follows_repeated_structure(matches: Correspondences) -> bool:
    """Whether the coverage is small, and the filter has outvoted about half of the matches."""
    contested = matches.selected.sum() < MIN_SELECTED_SHARE * matches.consistent.sum()
    return bool(contested and matches.coverage < MAX_CONTESTED_COVERAGE)


def detect_degeneracy(matches: Correspondences) -> Correspondences:
    """Set `kind` if a homography explains the matches as well as an epipolar model does."""
    pair, points = matches.pair, matches.model_points
    threshold = pair.estimator_for("homography").threshold
    homography, tested = _both_models(matches)
    if homography is None or not tested.any():
        return matches
    if not explains(homography, points[0, tested], points[1, tested], threshold):
        return matches
    if matches.matrix is None:
        matches = matches.with_model(_any_epipolar(pair, homography))

    points0, points1 = points[:, tested & (transfer_errors(homography, *points) < threshold)]
    if pair.cameras is None:
        sizes = pair.first.size, pair.second.size
        rotated = is_uncalibrated_rotation(points0, points1, threshold, *sizes)
        return replace(matches, kind="rotation" if rotated else "planar")
    rotation, homography = fit_rotation(points0, points1, pair.cameras)
    if not explains(homography, points0, points1, threshold):
        return replace(matches, kind="planar")
    if pair.options.model == "essential":
        inliers = transfer_errors(homography, *points) < threshold
        matches = replace(matches, inliers=inliers, pure_rotation=rotation)
    return replace(matches, kind="rotation")


def _both_models(matches: Correspondences) -> tuple[ndarray | None, ndarray]:
    """A homography, and the mask of the epipolar model's inliers that it has to explain."""
    pair, tested = matches.pair, matches.strongly_consistent & matches.selected
    if pair.options.model != "homography":
        planar = replace(pair.estimator_for("homography"), max_iterations=PLANE_ITERATIONS)
        homography = ransac(matches, planar, tested, MAX_RANSAC_MATCHES // 2)
        # Exact matches of a plane can leave an estimator without any epipolar model.
        return homography, tested if matches.matrix is None else tested & matches.inliers
    epipolar = pair.estimator_for("fundamental")
    matrix = ransac(matches, epipolar, tested, MAX_RANSAC_MATCHES)
    if matrix is not None:
        tested &= epipolar.residuals(matrix, *matches.model_points) < epipolar.threshold
    return matches.matrix, tested


def _any_epipolar(pair: ViewPair, homography: ndarray) -> ndarray:
    """One of the many matrices that agree with a homography."""
    fundamental = cross_matrix(np.array([1.0, 0, 0])) @ homography
    if pair.options.model != "essential":
        return np.asarray(fundamental)
    cameras = pair.estimator.calibration
    return np.asarray(cameras[1].T @ fundamental @ cameras[0])
