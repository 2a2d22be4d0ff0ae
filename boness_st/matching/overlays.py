"""Content that stands still while the rest moves or differs: a date stamp, a border, a bonnet."""

import numpy as np
from numpy import ndarray

from .._support.ops import resize_points
from ..geometry.degeneracy import of_neighbours
from ..geometry.estimators import WARPS, Estimator
from ..geometry.projective import nearest, transfer
from .doubts import Doubt
from .fit import Fit, ransac
from .matches import Matches
from .pair import ViewPair
from .view import View

MAX_MOTION = 2.0
"""A match that moves by fewer pixels is static."""
MIN_MOTION = 8
"""Beside static matches, those that move by fewer pixels may only follow a change of light."""
MAX_JITTER = 0.5
"""The camera stands still if the median match moves by fewer pixels."""
MIN_STATIC = 4
MARGIN = 0.12
"""Borders and captions lie within this share of a side from the edge, which is not counted."""
GRID = 12
MIN_SCENE_SPAN = 0.25
MIN_SCENE_CELLS = 0.06
"""Static matches are the scene itself if their convex hull, and their cells of the grid, make up
these shares of all keypoints'."""
MIN_OWN_SHARE = 0.4
"""They also need this share of the matched cells for themselves, with nothing that moves."""
MIN_NAMED_CELLS = 0.3
"""An overlay with this share of the cells may be what the user wants, so the verdict names it."""
MAX_DRIFT = 0.05
"""A scanner moves a page's frame by up to this share of its side."""
PLANE_ITERATIONS, PLANE_MATCHES = 20, 200
REACH = 24
"""Other matches this near to an overlay belong to it, such as one digit matched to another."""


def find_overlay(matches: Matches) -> ndarray:
    """(M,) whether a match lies on static ones that are not the scene.

    They are the scene if they reach over it, and have much of it to themselves. A far background
    can look like an overlay. The fit takes it back, as it agrees with the model.
    """
    static = is_static(matches)
    core = static & matches.consistent
    moving = ~is_static(matches, MIN_MOTION) & matches.strongly_consistent
    views, points = matches.pair.views, (matches.points0, matches.points1)
    if core.sum() < MIN_STATIC:
        return np.zeros_like(static)
    if any(map(_reaches_over_scene, views, (p[core] for p in points))):
        static_cells, moving_cells = (_cells(views[0], points[0][x]) for x in (core, moving))
        own_share = len(static_cells - moving_cells) / max(len(static_cells | moving_cells), 1)
        return np.asarray(static & (own_share < MIN_OWN_SHARE))
    distances = [np.linalg.norm(p - p[core][nearest(p[core], p, 1)[:, 0]], axis=1) for p in points]
    on_borders = [_on_border(view, p, core) for view, p in zip(views, points, strict=True)]
    return np.asarray(static | (np.maximum(*distances) < REACH) | np.logical_and(*on_borders))


def is_static(matches: Matches, max_motion: float = MAX_MOTION) -> ndarray:
    """(M,) whether a match keeps its place: from a corner or the centre, or in proportion."""
    first, second = matches.pair.views
    points0, points1 = first.in_image(matches.points0), second.in_image(matches.points1)
    expected = [points0]
    if first.size and second.size and first.size != second.size:
        growth = np.subtract(second.size, first.size)
        anchors = (1, 0), (0, 1), (1, 1), (0.5, 0.5), (0.5, 0), (0.5, 1)
        expected += [points0 + growth * anchor for anchor in anchors]
        expected.append(resize_points(points0, np.divide(second.size, first.size)))
    motions = np.linalg.norm(np.array(expected) - points1, axis=2).min(0)
    return np.asarray(motions < max_motion * max(first.pixel, second.pixel))


def _on_border(view: View, points: ndarray, static: ndarray) -> ndarray:
    """(M,) whether points lie on a border that the `static` ones trace. Its pattern may repeat."""
    shares = view.in_image(points) / view.extent
    depths = (np.minimum(shares, 1 - shares) * view.extent).min(1)
    width = np.quantile(depths[static], 0.9)
    is_border = width < MARGIN * min(view.extent) and (np.ptp(shares[static], axis=0) > 0.5).all()
    return np.asarray(is_border & (depths < width + REACH * view.pixel / 2))


def _reaches_over_scene(view: View, points: ndarray) -> bool:
    """Whether the points reach over much of the part of the image that has keypoints."""
    spans_it = _span(view, points) > MIN_SCENE_SPAN * _span(view, view.keypoints)
    return spans_it and _share_of_cells(view, points) > MIN_SCENE_CELLS


def _inner(view: View, points: ndarray) -> ndarray:
    """The points that lie inside the margin, from 0 to 1 across that part."""
    shares = (view.in_image(points) / view.extent - MARGIN) / (1 - 2 * MARGIN)
    return np.asarray(shares[(np.abs(shares - 0.5) < 0.5).all(1)], np.float32)


def _span(view: View, points: ndarray) -> float:
    import cv2

    inner = _inner(view, points)
    return cv2.contourArea(cv2.convexHull(inner)) if len(inner) else 0


def _cells(view: View, points: ndarray) -> set[float]:
    return set(np.floor(_inner(view, points) * GRID) @ [1, GRID])


def _share_of_cells(view: View, points: ndarray) -> float:
    return len(_cells(view, points)) / max(len(_cells(view, view.keypoints)), 1)


def camera_stands_still(matches: Matches) -> bool:
    return bool(2 * matches.coverage(is_static(matches, MAX_JITTER)) > matches.coverage())


def still_homography(fit: Fit) -> ndarray | None:
    """The warp of content that may stand still by itself: the main one, or else the identity."""
    matches, first = fit.matches, fit.pair.first
    if fit.coverage < fit.pair.min_coverage:
        return np.eye(3) if matches.overlay.any() else None
    corners = np.array([[0, 0], [1, 0], [0, 1], [1, 1]]) * first.extent
    if (main := main_homography(fit)) is not None:
        drift = np.abs(transfer(main, corners) - corners).max()
        if drift < MAX_DRIFT * max(first.extent):
            return main
    static = matches.points0[is_static(matches) & (matches.overlay | matches.consistent)]
    return np.eye(3) if len(static) and _share_of_cells(first, static) > MIN_NAMED_CELLS else None


def main_homography(fit: Fit) -> ndarray | None:
    """The fitted warp, or the homography of most of an epipolar model's inliers."""
    if fit.pair.options.model in WARPS:
        return fit.matrix
    return ransac(fit.matches, plane_estimator(fit.pair), fit.inliers, PLANE_MATCHES)


def plane_estimator(pair: ViewPair) -> Estimator:
    """For a homography that most matches fit, which few samples find."""
    estimator = pair.estimator_for("homography")
    return estimator.quick("homography", estimator.threshold, PLANE_ITERATIONS)


def second_motion(fit: Fit) -> Doubt | None:
    """Whether one part stands still and another moves, and the model is that of only one."""
    left_out = fit.matches.points0[fit.matches.overlay & ~fit.inliers & is_static(fit.matches)]
    if len(left_out) and _share_of_cells(fit.pair.first, left_out) > MIN_NAMED_CELLS:
        return Doubt.FOLLOWS_MOVING_PART
    strong = fit.matches.strongly_consistent
    matches, inliers = fit.matches[strong], fit.inliers[strong]
    static, still = is_static(matches), camera_stands_still(matches)
    follows_static = still or static[inliers].mean() > 0.5
    others = fit.selected[strong] & (static != follows_static) & (still | ~inliers)
    others &= matches.aligned | (not fit.pair.aligns)
    if matches.coverage(others) < fit.pair.min_coverage:
        return None
    others[others] = of_neighbours(others, matches.points0, others).mean(1) > 0.5  # unlike noise
    if matches.coverage(others) < fit.pair.min_coverage:
        return None
    return Doubt.FOLLOWS_STATIC_PART if follows_static else Doubt.FOLLOWS_MOVING_PART
