"""The kind of a pair: whether a homography, or a pure rotation, explains it as well as a pose."""

from dataclasses import replace
from typing import Literal

import numpy as np
from numpy import ndarray

from ..geometry.degeneracy import explains, fit_rotation, is_uncalibrated_rotation
from ..geometry.estimators import WARPS
from ..geometry.projective import cross_matrix, transfer, transfer_errors
from ..geometry.refinement import refine_warp
from .fit import Fit, Pose, ransac
from .overlays import camera_stands_still, is_static, plane_estimator
from .pair import ViewPair
from .view import View

Kind = Literal["general", "planar", "rotation", "none"]

TESTED = 400
CLEAR_PARALLAX = 10
"""With a larger median residual, in pixels, RANSAC's homography is not worth refining."""
RELIEF = 0.5
"""Once a camera has moved, this share of the usual parallax shows that a scene has depth."""
ANY_EPIPOLE = cross_matrix(np.array([1, 0, 0]))
"""Times a homography, it gives one of the many fundamental matrices that agree with that."""
FULL_SIDE = 512
"""In smaller images, less parallax makes a baseline."""


def with_kind(fit: Fit) -> tuple[Fit, Kind]:
    """The pair's kind. An epipolar fit that found no baseline, or no matrix, is adapted to it."""
    pair, tested = fit.pair, _tested(fit)
    points0, points1 = fit.points[:, tested]
    plane = plane_estimator(pair).fit(points0, points1)
    if plane is None:
        return fit, "general"
    pixel = _parallax_unit(pair, points0, points1)
    if np.median(transfer_errors(plane, points0, points1)) > CLEAR_PARALLAX * pixel:
        return fit, "general"
    # Under blur, RANSAC's threshold is within the noise, and its error would look like parallax.
    equal = np.tile(np.eye(2), (len(points0), 1, 1))
    plane = refine_warp("homography", plane, points0, points1, equal).matrix
    if not explains(plane, points0, points1, pixel):
        return fit, "general"

    if pair.cameras is None:
        sizes = pair.first.size, pair.second.size
        if is_uncalibrated_rotation(plane, points0, points1, pixel, *sizes):
            return _with_matrix(fit, plane), "rotation"
    else:
        rotation, turned = fit_rotation(points0, transfer(plane, points0), pair.cameras)
        if explains(turned, points0, points1, pixel):
            pose = Pose(rotation, np.zeros(3), pair.cameras)
            return _without_baseline(fit, turned, pose), "rotation"
    is_flat = explains(plane, points0, points1, RELIEF * pixel)
    return (_with_matrix(fit, plane), "planar") if is_flat else (fit, "general")


def _with_matrix(fit: Fit, plane: ndarray) -> Fit:
    """Exact matches of a plane can leave RANSAC without any fundamental matrix."""
    if fit.matrix is not None or fit.pair.options.model in WARPS:
        return fit
    return replace(fit, matrix=ANY_EPIPOLE @ plane, eligible=np.ones_like(fit.eligible))


def _without_baseline(fit: Fit, homography: ndarray, pose: Pose) -> Fit:
    if fit.pair.options.model in WARPS:
        return fit
    threshold = fit.pair.estimator_for("homography").threshold
    eligible = transfer_errors(homography, *fit.points) < threshold
    return replace(fit, matrix=ANY_EPIPOLE @ homography, eligible=eligible, pose=pose)


def _tested(fit: Fit) -> ndarray:
    """A sample of the strong matches that an epipolar model explains."""
    pair, matches = fit.pair, fit.matches
    strong = matches.strongly_consistent & fit.selected
    if camera_stands_still(matches):  # what moves is then an object, and not parallax
        strong &= is_static(matches)
    strong = matches.spread_out(strong, TESTED)
    if pair.options.model not in WARPS:
        return strong if fit.matrix is None else strong & fit.inliers
    epipolar = pair.estimator_for("fundamental")
    matrix = ransac(matches, epipolar.quick("fundamental", epipolar.threshold, 500), strong)
    if matrix is None:
        return strong
    return np.asarray(strong & (epipolar.residuals(matrix, *fit.points) < epipolar.threshold))


def longest_side(pair: ViewPair) -> float:
    """In the pixels that were matched."""
    return max(max(view.extent) / _finest_detail(view) for view in pair.views)


def _finest_detail(view: View) -> float:
    """The side of a matched pixel, in the image's own. Enlarging an image adds no detail."""
    return max(view.pixel, 1) if view.size else view.pixel


def _parallax_unit(pair: ViewPair, points0: ndarray, points1: ndarray) -> float:
    """A pixel, in the second image. It is the same if the views are swapped."""
    spread0, spread1 = (np.sqrt(points.var(0).sum() + 1e-12) for points in (points0, points1))
    pixel0, pixel1 = map(_finest_detail, pair.views)
    smallness = min(1, longest_side(pair) / FULL_SIDE)
    return float(np.sqrt(pixel0 * pixel1 * spread1 / spread0 * smallness))
