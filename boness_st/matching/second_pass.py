"""The second pass: guided matching, a second hypothesis, and alignment at full size."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from numpy import ndarray

from .._support.devices import send
from ..geometry.degeneracy import FOCAL_LENGTHS, distance_from_essential
from ..geometry.projective import homogeneous, transfer
from ..image import Raster
from .core.affines import select_consistent
from .core.alignment import Alignment, align, moved
from .core.fitting import align_and_fit, ransac, recover_inliers
from .core.neighbours import Band, mutual_indices
from .core.putative import measure_support
from .types import Fit, Matches
from .view import smooth_gray

BAND = 8
"""Candidates lie within this many pixels of the epipolar line, or of the homography's point."""
MAX_FREE = 2048
"""This many of an image's best unmatched keypoints take part. The time grows with its square."""

MAX_AMBIGUOUS_COVERAGE = 400
MAX_PLAUSIBLE_GAP = 0.005
"""A model with more coverage, and this near to an essential matrix, gets no second hypothesis."""
ITERATIONS = 100, 300
MAX_MATCHES = 400
SLACK = 2
"""The focal length is a guess, so RANSAC gets this multiple of the inlier threshold."""
MIN_SHARED = 0.97
"""Two models are the same if each explains this share of the other's inliers."""
PENALTY_SLOPE = 4
MAX_PENALTY = 0.3
"""A matrix that typical cameras cannot give loses at most this share of its score."""
CLUSTER_SIDE = 40
HALF_WEIGHT = 1 / 3
"""An inlier at this share of the threshold counts half, as wrong matches rarely fit closely."""


def second_pass(fit: Fit, full_size: Sequence[Raster] = ()) -> Fit:
    """More matches along a verified model, and a better fit."""
    pair, options = fit.pair, fit.pair.options
    if options.runs("guided") and all(view.descriptors is not None for view in pair.views):
        fit = with_second_hypothesis(fit)
    if pair.aligns and full_size:
        fit = recover_inliers(align_at_full_size(fit, full_size))
    return fit


def match_guided(fit: Fit) -> Fit:
    """Guided matches go through the first pass's stages, beside its inliers."""
    matches = fit.matches[fit.inliers]
    matches += _in_band(fit, matches.unmatched(0)[:MAX_FREE], matches.unmatched(1)[:MAX_FREE])
    matches = measure_support(matches)
    guided = align_and_fit(matches, select_consistent(matches))
    return fit if guided.matrix is None else _with_earlier(guided, fit.matches)


def _with_earlier(fit: Fit, earlier: Matches) -> Fit:
    """Append the first pass's unclaimed matches as outliers, and sort by the first index."""
    fit = fit[fit.inliers | fit.matches.consistent]
    taken = [np.isin(earlier.indices[:, i], fit.matches.indices[:, i]) for i in (0, 1)]
    more = earlier[~(taken[0] | taken[1])]
    selected, inliers = (np.pad(x, (0, len(more))) for x in (fit.selected, fit.inliers))
    joined = Fit(fit.matches + more, selected, fit.matrix, inliers)
    return joined[np.argsort(joined.matches.indices[:, 0], kind="stable")]


def _in_band(fit: Fit, free0: ndarray, free1: ndarray) -> Matches:
    """The free keypoints that are mutual nearest neighbours near the model."""
    assert fit.matrix is not None
    pair, first, second = fit.pair, fit.pair.first.subset(free0), fit.pair.second.subset(free1)
    points0, points1 = first.undistorted(first.keypoints), second.undistorted(second.keypoints)
    if pair.estimator.model == "homography":  # a vertical and a horizontal line
        lines = np.tile(np.eye(2, 3)[:, None], (len(free0), 1))
        lines[..., 2] = -np.nan_to_num(transfer(fit.matrix, points0)).T.clip(-1e9, 1e9)
    else:
        lines = (homogeneous(points0) @ pair.estimator.in_pixels(fit.matrix).T)[None]
        lines /= np.linalg.norm(lines[..., :2], axis=2, keepdims=True).clip(1e-30)
    lines /= max(BAND * second.pixel, pair.estimator.threshold)
    device = first.described.device
    band = Band(*(send(torch.from_numpy(x).float(), device) for x in (lines, points1.T.copy())))
    found = mutual_indices(first.unit_descriptors, second.unit_descriptors, 1, band)
    return Matches.of(pair, np.column_stack([free0[found[:, 0]], free1[found[:, 1]]]))


def with_second_hypothesis(fit: Fit) -> Fit:
    """Match guided by the fit, and by a second hypothesis if it may be wrong. The better one wins.

    A fundamental matrix has two more degrees of freedom than a pose. With them it can fit a plane
    together with repeated structure that is matched wrongly, as no real pair of cameras would.
    """
    best = match_guided(fit)
    if fit.pair.options.model != "fundamental":
        return best
    if fit.evidence.coverage >= MAX_AMBIGUOUS_COVERAGE and _gap(best) < MAX_PLAUSIBLE_GAP:
        return best
    other = fit_typical_cameras(fit, fit.selected | fit.matches.aligned)
    if not _are_same(fit, other):
        best = max(best, match_guided(other), key=_score)
    return max(best, fit_typical_cameras(best, best.selected), key=_score)


def fit_typical_cameras(fit: Fit, which: ndarray) -> Fit:
    """RANSAC for an essential matrix with guessed cameras, then refined as a fundamental one."""
    matches, pair, free = fit.matches, fit.pair, fit.pair.estimator
    calibrated = replace(
        free,
        model="essential",
        cameras=pair.assumed_cameras,
        threshold=SLACK * free.threshold,
        library="opencv" if free.library == "degensac" else free.library,
        min_iterations=ITERATIONS[0],
        max_iterations=min(ITERATIONS[1], free.max_iterations),
    )
    essential = ransac(matches, calibrated, which, MAX_MATCHES)
    if essential is None:
        return fit
    matrix = calibrated.in_pixels(essential)
    near = which & (free.residuals(matrix, *matches.model_points) < 1.5 * calibrated.threshold)
    other = recover_inliers(Fit.of(matches, near, matrix, near))
    return fit if other.matrix is None else other


def _are_same(first: Fit, second: Fit) -> bool:
    def explains(model: Fit, other: Fit) -> bool:
        assert model.matrix is not None
        estimator = model.pair.estimator
        errors = estimator.residuals(model.matrix, *other.matches.model_points[:, other.inliers])
        return bool((errors < SLACK * estimator.threshold).mean() > MIN_SHARED)

    return explains(first, second) and explains(second, first)


def _gap(fit: Fit) -> float:
    assert fit.matrix is not None
    sizes = [view.extent for view in fit.pair.views]
    return distance_from_essential(fit.matrix, sizes, FOCAL_LENGTHS[::2])


def _score(fit: Fit) -> float:
    """The weighted inliers, where a cluster counts as the root of its sum; less a penalty."""
    assert fit.matrix is not None
    inliers, estimator = fit.matches[fit.inliers], fit.pair.estimator
    errors = estimator.residuals(fit.matrix, *inliers.model_points) / estimator.threshold
    cells = np.unique(np.floor(inliers.points0 / CLUSTER_SIDE) @ [1, 2**24], return_inverse=True)[1]
    support = np.sqrt(np.bincount(cells, 1 / (1 + (errors / HALF_WEIGHT) ** 2))).sum()
    return float(support * (1 - min(PENALTY_SLOPE * _gap(fit), MAX_PENALTY)))


def align_at_full_size(fit: Fit, images: Sequence[Raster]) -> Fit:
    """Large images are matched small. Align the inliers again in the images themselves."""
    matches, (first, second) = fit.matches, fit.pair.views
    rows = np.flatnonzero(fit.inliers & matches.aligned & matches.consistent)
    from_image = np.linalg.inv(second.to_image)
    linear = from_image[:2, :2]
    to0, to1 = first.to_image[:2, :2], second.to_image[:2, :2]
    affines = to1 @ matches.affines[rows] @ np.linalg.inv(to0)
    points0, points1 = first.in_image(matches.points0[rows]), second.in_image(matches.points1[rows])
    found = align(smooth_gray(images[0]), smooth_gray(images[1]), points0, points1, affines)
    covariances = linear @ found.covariances @ linear.T
    better = found.aligned & (covariances.trace(0, 1, 2) < matches.covariances[rows].trace(0, 1, 2))
    in_view = Alignment(transfer(from_image, found.points), better, covariances)
    return replace(fit, matches=moved(matches, rows, in_view))
