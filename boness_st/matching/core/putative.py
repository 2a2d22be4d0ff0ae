"""Putative matches, each with its support. Those on a date stamp, a logo or a border get none."""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from ..._support.ops import resize_points
from ...geometry.projective import nearest
from ..types import Matches, ViewPair
from ..view import View
from .affines import local_affines
from .neighbours import mutual_indices

MAX_MOTION = 2.0
"""A match that moves by fewer pixels is static."""
MIN_STATIC = 4
MARGIN = 0.12
"""Borders and captions lie within this share of a side from the edge, which is not counted."""
GRID = 12
MIN_SCENE_SPAN = 0.25
MIN_SCENE_CELLS = 0.06
"""Static matches are the scene itself if their convex hull, and their cells of the grid, make up
these shares of all keypoints'."""
REACH = 24
"""Other matches this near to an overlay belong to it, such as one digit matched to another."""


def putative_matches(pair: ViewPair, indices: ndarray | None = None) -> Matches:
    """The given matches, or mutual nearest neighbours."""
    if indices is None:
        descriptors = pair.first.unit_descriptors, pair.second.unit_descriptors
        indices = mutual_indices(*descriptors, pair.options.ratio)
    matches = Matches.of(pair, indices)
    return matches if pair.options.is_plain else measure_support(matches)


def measure_support(matches: Matches) -> Matches:
    """Count the neighbours that agree with each match. Those on an overlay get no support."""
    support, affines = matches.support.copy(), matches.affines.copy()
    rows = ~matches.strongly_consistent  # the others have been measured
    support[rows], affines[rows] = local_affines(matches.points0, matches.points1, rows)
    matches = replace(matches, support=support, affines=affines)
    if not matches.pair.options.runs("reject_overlays"):
        return matches
    overlay = find_overlay(matches)
    return replace(matches, support=np.where(overlay, 0, support), overlay=overlay)


def find_overlay(matches: Matches) -> ndarray:
    """(M,) whether a match lies on static ones that take up a small part of the image.

    A far background can look the same. Inlier recovery brings it back, as it fits the model.
    """
    static = is_static(matches)
    core = static & matches.consistent
    views, points = matches.pair.views, (matches.points0, matches.points1)
    if core.sum() < MIN_STATIC or any(map(_fills_scene, views, (p[core] for p in points))):
        return np.zeros_like(static)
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


def _fills_scene(view: View, points: ndarray) -> bool:
    """Whether the points reach over much of the part of the image that has keypoints."""
    (span, cells), (whole_span, all_cells) = _spread(view, points), _spread(view, view.keypoints)
    return span > MIN_SCENE_SPAN * whole_span and cells > MIN_SCENE_CELLS * all_cells


def _spread(view: View, points: ndarray) -> tuple[float, int]:
    """The area of the convex hull, and the number of cells, of the points inside the margin."""
    import cv2

    shares = view.in_image(points) / view.extent
    inner = shares[(np.abs(shares - 0.5) < 0.5 - MARGIN).all(1)].astype(np.float32)
    if len(inner) < 3:
        return 0, 0
    cells = np.floor((inner - MARGIN) / (1 - 2 * MARGIN) * GRID) @ [1, GRID]
    return cv2.contourArea(cv2.convexHull(inner)), len(np.unique(cells))
