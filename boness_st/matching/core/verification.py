"""The verdict: geometric verification, and the tests for a plane and for a pure rotation."""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from ...geometry.degeneracy import explains, fit_rotation, is_uncalibrated_rotation
from ...geometry.projective import cross_matrix, transfer_errors
from ..types import Finding, Fit, Verdict, ViewPair
from .fitting import MAX_RANSAC_MATCHES, ransac
from .overlays import is_static

PLANE_ITERATIONS = 20
"""If nearly all matches fit a homography, few samples find it."""
MIN_SECOND_MOTION = 0.25


def judge(fit: Fit, *, has_overlay: bool) -> tuple[Fit, Verdict]:
    """What kind of pair it is. For a degenerate one, the fit is adapted to that."""
    options, verdict = fit.pair.options, Verdict()
    if options.verdict:
        fit, verdict = _degeneracy(fit)
        if fit.evidence.coverage < min_coverage(fit.pair):
            verdict = Verdict("none")
    if verdict.kind == "none" or not len(fit.evidence):
        return fit, verdict._replace(findings=Finding.ONLY_OVERLAY) if has_overlay else verdict
    if options.runs("reject_overlays"):
        verdict = verdict._replace(findings=_second_motion(fit))
    return fit, verdict


def min_coverage(pair: ViewPair) -> float:
    """More than chance gives: 12 cells with 2,048 keypoints, and fewer with fewer."""
    keypoints = min(len(pair.first.keypoints), len(pair.second.keypoints))
    return float(np.clip(12 * np.sqrt(keypoints / 2048), 6, 24))


def _second_motion(fit: Fit) -> Finding:
    """Whether the model leaves out a large static part, or is static and leaves out the rest."""
    strong, static = fit.matches.strongly_consistent, is_static(fit.matches)
    follows_static = static[strong & fit.inliers].mean() > 0.5
    others = fit.matches[strong & ~fit.inliers & (static != follows_static)]
    if others.coverage < MIN_SECOND_MOTION * fit.evidence.coverage:
        return Finding.NOTHING
    return Finding.FOLLOWS_STATIC_PART if follows_static else Finding.FOLLOWS_MOVING_PART


def _degeneracy(fit: Fit) -> tuple[Fit, Verdict]:
    """Whether a homography explains the matches as well as an epipolar model does."""
    pair, points = fit.pair, fit.matches.model_points
    threshold = pair.estimator_for("homography").threshold
    homography, tested = _both_models(fit)
    if homography is None or not tested.any():
        return fit, Verdict()
    if not explains(homography, points[0, tested], points[1, tested], threshold):
        return fit, Verdict()
    if fit.matrix is None:
        matrix = _any_epipolar(pair, homography)
        fit = Fit.of(fit.matches, fit.selected, matrix, np.ones_like(tested))

    points0, points1 = points[:, tested & (transfer_errors(homography, *points) < threshold)]
    if pair.cameras is None:
        sizes = pair.first.size, pair.second.size
        rotated = is_uncalibrated_rotation(points0, points1, threshold, *sizes)
        return fit, Verdict("rotation" if rotated else "planar")
    rotation, homography = fit_rotation(points0, points1, pair.cameras)
    if not explains(homography, points0, points1, threshold):
        return fit, Verdict("planar")
    if pair.options.model != "essential":
        return fit, Verdict("rotation")
    inliers = transfer_errors(homography, *points) < threshold
    return replace(fit, inliers=inliers), Verdict("rotation", rotation=rotation)


def _both_models(fit: Fit) -> tuple[ndarray | None, ndarray]:
    """A homography, and the mask of the epipolar model's inliers that it has to explain."""
    pair, matches, tested = fit.pair, fit.matches, fit.matches.strongly_consistent & fit.selected
    if pair.options.model != "homography":
        planar = replace(pair.estimator_for("homography"), max_iterations=PLANE_ITERATIONS)
        homography = ransac(matches, planar, tested, MAX_RANSAC_MATCHES // 2)
        # Exact matches of a plane can leave an estimator without any epipolar model.
        return homography, tested if fit.matrix is None else tested & fit.inliers
    epipolar = pair.estimator_for("fundamental")
    matrix = ransac(matches, epipolar, tested, MAX_RANSAC_MATCHES)
    if matrix is not None:
        tested &= epipolar.residuals(matrix, *matches.model_points) < epipolar.threshold
    return fit.matrix, tested


def _any_epipolar(pair: ViewPair, homography: ndarray) -> ndarray:
    """One of the many matrices that agree with a homography."""
    fundamental = cross_matrix(np.array([1.0, 0, 0])) @ homography
    if pair.options.model != "essential":
        return np.asarray(fundamental)
    cameras = pair.estimator.calibration
    return np.asarray(cameras[1].T @ fundamental @ cameras[0])
