"""The verdict: whether a pair has a geometry, of which kind, and whether its pose is reliable."""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from ...geometry.degeneracy import (
    distance_from_essential,
    explains,
    fit_rotation,
    is_uncalibrated_rotation,
    of_neighbours,
)
from ...geometry.projective import cross_matrix, transfer, transfer_errors
from ...geometry.refinement import pose_deviation, refine_homography
from ..types import Finding, Fit, Matches, Verdict, ViewPair
from .fitting import MAX_RANSAC_MATCHES, ransac
from .overlays import is_static

PLANE_MATCHES = 350
PLANE_ITERATIONS = 20
"""If nearly all matches fit a homography, few samples find it."""
MAX_JITTER = 0.5
"""The camera stands still if the median match moves by fewer pixels."""
RELIABLE_COVERAGE = 10 / 3
"""A pose with less than this multiple of the minimum coverage is doubted."""
MAX_DEVIATION = 2.35
"""So is one whose standard deviation, in degrees, is larger under noise of one pixel."""
DEGREES_PER_GAP = 80
"""A fundamental matrix that no cameras can give adds this times its distance from an essential."""
MIN_SELECTED_SHARE = 0.6
MAX_CONTESTED_COVERAGE = 130
"""A pair with less of both is contested: it may follow repeated structure."""


def judge(fit: Fit, *, has_overlay: bool) -> tuple[Fit, Verdict]:
    """From the first pass's evidence. For a degenerate pair, the fit is adapted to its kind."""
    options, verdict = fit.pair.options, Verdict()
    if options.verdict:
        fit, verdict = _degeneracy(fit)
        coverage, needed = fit.evidence.coverage, min_coverage(fit.pair)
        if coverage < needed:
            verdict = Verdict("none")
        elif _gives_pose(fit, verdict) and coverage < RELIABLE_COVERAGE * needed:
            verdict = verdict.noting(Finding.FEW_MATCHES)
        outvoted = fit.selected.sum() < MIN_SELECTED_SHARE * fit.matches.consistent.sum()
        verdict = verdict._replace(contested=bool(outvoted and coverage < MAX_CONTESTED_COVERAGE))
    if verdict.kind == "none" or not len(fit.evidence):
        return fit, verdict.noting(Finding.ONLY_OVERLAY) if has_overlay else verdict
    if options.runs("reject_overlays"):
        verdict = verdict.noting(_second_motion(fit))
    return fit, verdict


def judge_pose(fit: Fit, verdict: Verdict) -> Verdict:
    """Add whether the final fit determines the pose."""
    pair = fit.pair
    if not pair.options.verdict or fit.matrix is None or not _gives_pose(fit, verdict):
        return verdict
    points0, points1 = fit.matches.model_points[:, fit.inliers]
    cameras, essential = pair.assumed_cameras, pair.options.model == "essential"
    matrix = fit.matrix if essential else cameras[1].T @ fit.matrix @ cameras[0]
    deviation = pose_deviation(matrix, points0, points1, cameras, essential=essential)
    deviation *= min(pair.first.pixel, pair.second.pixel)
    if not essential:
        largest, second = np.linalg.svd(matrix, compute_uv=False)[:2]
        sizes = pair.first.extent, pair.second.extent
        gap = min(distance_from_essential(fit.matrix, *sizes), 1 - second / largest)
        deviation += DEGREES_PER_GAP * gap
    return verdict if deviation < MAX_DEVIATION else verdict.noting(Finding.ILL_CONDITIONED)


def min_coverage(pair: ViewPair) -> float:
    """More than chance gives: 12 cells with 2,048 keypoints, and fewer with fewer."""
    keypoints = min(len(pair.first.keypoints), len(pair.second.keypoints))
    return float(np.clip(12 * np.sqrt(keypoints / 2048), 6, 24))


def _gives_pose(fit: Fit, verdict: Verdict) -> bool:
    return verdict.kind == "general" and fit.pair.options.model != "homography"


def _camera_stands_still(matches: Matches) -> bool:
    strong = matches[matches.strongly_consistent]
    return bool(is_static(strong, MAX_JITTER).sum() > len(strong) / 2)


def _second_motion(fit: Fit) -> Finding:
    """Whether one part stands still and another moves, and the model is that of only one."""
    strong = fit[fit.matches.strongly_consistent]
    static, still = is_static(strong.matches), _camera_stands_still(fit.matches)
    follows_static = still or static[strong.inliers].mean() > 0.5
    others = strong.selected & (static != follows_static) & (still | ~strong.inliers)
    others &= strong.matches.aligned | (not fit.pair.aligns)
    clustered = of_neighbours(others, strong.matches.points0, others).mean(1) > 0.5  # unlike noise
    if strong.matches[others][clustered].coverage < min_coverage(fit.pair):
        return Finding.NOTHING
    return Finding.FOLLOWS_STATIC_PART if follows_static else Finding.FOLLOWS_MOVING_PART


def _degeneracy(fit: Fit) -> tuple[Fit, Verdict]:
    """Whether a homography explains the matches as well as an epipolar model does."""
    pair, matches, pixel = fit.pair, fit.matches, fit.pair.second.pixel
    strong = matches.strongly_consistent & fit.selected
    if _camera_stands_still(matches):  # what moves is then an object, and not parallax
        strong &= is_static(matches)
    plane, tested = _both_models(fit, strong)
    if plane is None or not tested.any():
        return fit, Verdict()
    points0, points1 = matches.model_points[:, tested]
    # Under blur, RANSAC's threshold is within the noise, and its error would look like parallax.
    some0, some1 = (x[:: len(x) // PLANE_MATCHES + 1] for x in (points0, points1))
    plane = refine_homography(plane, some0, some1, np.tile(np.eye(2), (len(some0), 1, 1)))
    if not explains(plane, points0, points1, pixel):
        return fit, Verdict()
    if fit.matrix is None:
        fit = Fit.of(matches, fit.selected, _any_epipolar(pair, plane), np.ones_like(tested))

    if pair.cameras is None:
        sizes = pair.first.size, pair.second.size
        rotated = is_uncalibrated_rotation(plane, points0, points1, pixel, *sizes)
        return fit, Verdict("rotation" if rotated else "planar")
    rotation, turned = fit_rotation(points0, transfer(plane, points0), pair.cameras)
    if not explains(turned, points0, points1, pixel):
        return fit, Verdict("planar")
    if pair.options.model != "essential":
        return fit, Verdict("rotation")
    errors = transfer_errors(turned, *matches.model_points)
    inliers = errors < pair.estimator_for("homography").threshold
    return replace(fit, inliers=inliers), Verdict("rotation", rotation=rotation)


def _both_models(fit: Fit, strong: ndarray) -> tuple[ndarray | None, ndarray]:
    """A homography of the `strong` matches, and those that an epipolar model explains."""
    pair, matches = fit.pair, fit.matches
    if pair.options.model != "homography":
        planar = replace(pair.estimator_for("homography"), max_iterations=PLANE_ITERATIONS)
        homography = ransac(matches, planar, strong, PLANE_MATCHES)
        # Exact matches of a plane can leave an estimator without any epipolar model.
        return homography, strong if fit.matrix is None else strong & fit.inliers
    epipolar = pair.estimator_for("fundamental")
    matrix = ransac(matches, epipolar, strong, MAX_RANSAC_MATCHES)
    if matrix is None:
        return fit.matrix, strong
    errors = epipolar.residuals(matrix, *matches.model_points)
    return fit.matrix, strong & (errors < epipolar.threshold)


def _any_epipolar(pair: ViewPair, homography: ndarray) -> ndarray:
    """One of the many matrices that agree with a homography."""
    fundamental = cross_matrix(np.array([1.0, 0, 0])) @ homography
    if pair.options.model != "essential":
        return np.asarray(fundamental)
    cameras = pair.estimator.calibration
    return np.asarray(cameras[1].T @ fundamental @ cameras[0])
