"""The verdict: whether a pair has a geometry, of which kind, and whether its pose is reliable."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ...geometry.degeneracy import (
    distance_from_essential,
    explains,
    fit_rotation,
    is_uncalibrated_rotation,
    of_neighbours,
)
from ...geometry.projective import cross_matrix, sampson_errors, transfer, transfer_errors
from ...geometry.refinement import pose_deviation, refine_epipolar, refine_homography
from ..options import THRESHOLDS
from ..types import Finding, Fit, Matches, Verdict, ViewPair
from .affines import select_consistent
from .fitting import MAX_RANSAC_MATCHES, align_and_fit, ransac
from .putative import is_static

PLANE_MATCHES = 350
PLANE_ITERATIONS = 20
"""If nearly all matches fit a homography, few samples find it."""
MAX_JITTER = 0.5
"""The camera stands still if the median match moves by fewer pixels."""
RELIABLE_COVERAGE = 10 / 3
"""A pose with less than this multiple of the minimum coverage is doubted."""
DEVIATION_WEIGHT, GAP_WEIGHT = 0.3, 70
"""A pose is doubted if its `Uncertainty`, weighted by these, exceeds 1."""
USUAL_LENSES = np.geomspace(0.6, 2, 22)
"""Focal lengths over the longer side. Over a wider range, too many wrong matrices fit some lens."""
MAX_NOISE = 1.2
"""Pixels. With more noise than this, the model does not explain the matches."""
MAX_CALIBRATION_COST = 2.5
"""The intrinsics are doubted if they make the median error this many times larger."""
MIN_ERROR = 0.04
"""Pixels. Smaller errors tell nothing about the intrinsics."""
FULL_SIDE, TINY_SIDE = 512, 200
"""Under `FULL_SIDE` less parallax makes a baseline. Under `TINY_SIDE` a doubt names the size."""
MIN_SELECTED_SHARE = 0.6
MAX_CONTESTED_COVERAGE = 130
"""A pair under both limits is contested: it may follow repeated structure."""


def first_pass(matches: Matches) -> tuple[Fit, Verdict]:
    """Filter, align, fit and verify. For a degenerate pair, adapt the fit to the pair's kind."""
    options, verdict = matches.pair.options, Verdict()
    selected = ~matches.overlay & (select_consistent(matches) if options.filter else True)
    fit = align_and_fit(matches, selected)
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
        return fit, verdict.noting(Finding.ONLY_OVERLAY) if fit.matches.overlay.any() else verdict
    if options.runs("reject_overlays"):
        verdict = verdict.noting(_second_motion(fit))
    return fit, verdict


class Uncertainty(NamedTuple):
    """What a final fit tells of its own error. `benchmarks/verdict.py` fits the limits to it."""

    noise: float  # the upper quartile of the consistent matches' errors, in working pixels
    deviation: float  # the pose's standard deviation under that noise, in degrees
    gap: float  # how far a fundamental matrix is from any that two usual cameras give

    def exceeds(self, deviation_weight: float, gap_weight: float) -> bool:
        return deviation_weight * self.deviation + gap_weight * self.gap > 1


def judge_pose(fit: Fit, verdict: Verdict) -> Verdict:
    """Add whether the final fit determines the pose."""
    if not fit.pair.options.verdict:
        return verdict
    if fit.matrix is not None and _gives_pose(fit, verdict):
        measured = uncertainty(fit)
        if measured.noise > MAX_NOISE:
            verdict = verdict.noting(Finding.POOR_FIT)
        elif fit.pair.options.model == "essential" and _misfits_intrinsics(fit):
            verdict = verdict.noting(Finding.WRONG_INTRINSICS)
        elif measured.exceeds(DEVIATION_WEIGHT, GAP_WEIGHT):
            verdict = verdict.noting(Finding.ILL_CONDITIONED)
    in_doubt = verdict.kind != "general" or verdict.findings
    is_tiny = fit.pair.first.size and _working_side(fit.pair) < TINY_SIDE
    return verdict.noting(Finding.TINY) if in_doubt and is_tiny else verdict


def uncertainty(fit: Fit) -> Uncertainty:
    assert fit.matrix is not None
    pair, points = fit.pair, fit.matches.model_points
    cameras, essential = pair.assumed_cameras, pair.options.model == "essential"
    matrix = fit.matrix if essential else cameras[1].T @ fit.matrix @ cameras[0]
    errors = pair.estimator.residuals(fit.matrix, *points[:, _tested(fit)])
    noise, gap = float(np.quantile(errors, 0.75)), 0.0
    points0, points1 = points[:, fit.inliers]
    deviation = noise * pose_deviation(matrix, points0, points1, cameras, essential=essential)
    if not essential:
        largest, second = np.linalg.svd(matrix, compute_uv=False)[:2]
        sizes = [view.extent for view in pair.views]
        gap = min(distance_from_essential(fit.matrix, sizes, USUAL_LENSES), 1 - second / largest)
    # A threshold that the user has raised says how noisy the matches may be.
    pixel = pair.estimator.threshold / THRESHOLDS[pair.options.model]
    return Uncertainty(noise / max(pixel, min(view.pixel for view in pair.views)), deviation, gap)


def _tested(fit: Fit) -> ndarray:
    """The inliers, and the matches that should have been: those that their neighbours support."""
    return np.asarray(fit.inliers | (fit.selected & fit.matches.strongly_consistent))


def _misfits_intrinsics(fit: Fit) -> bool:
    """Whether a fundamental matrix, which needs no intrinsics, fits much better."""
    assert fit.matrix is not None
    rows = np.flatnonzero(_tested(fit))
    some = fit.matches[rows[:: len(rows) // PLANE_MATCHES + 1]]
    points0, points1 = some.model_points
    given = fit.pair.estimator.in_pixels(fit.matrix)
    free = refine_epipolar(given, points0, points1, some.covariances, None)
    before, after = (np.median(sampson_errors(x, points0, points1)) for x in (given, free))
    return bool(before > MAX_CALIBRATION_COST * max(after, MIN_ERROR * fit.pair.second.pixel))


def _working_side(pair: ViewPair) -> float:
    return max(max(view.extent) / view.pixel for view in pair.views)


def _parallax_unit(matches: Matches) -> float:
    """A working pixel, in the second image. It is the same if the views are swapped."""
    first, second = matches.pair.views
    spread0, spread1 = matches.model_points.var(1).sum(1).clip(1e-12) ** 0.5
    smallness = min(1, _working_side(matches.pair) / FULL_SIDE)
    return float(np.sqrt(first.pixel * second.pixel * spread1 / spread0 * smallness))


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
    pair, matches = fit.pair, fit.matches
    strong = matches.strongly_consistent & fit.selected
    if _camera_stands_still(matches):  # what moves is then an object, and not parallax
        strong &= is_static(matches)
    plane, tested = _both_models(fit, strong)
    if plane is None or not tested.any():
        return fit, Verdict()
    (points0, points1), pixel = matches.model_points[:, tested], _parallax_unit(matches[tested])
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
