"""Putative matches, and the filter: local affine consistency, as in AdaLAM, and overlays."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..._support.ops import resize_points
from ...geometry.projective import nearest
from ..types import Matches, ViewPair
from ..view import View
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

NEIGHBOURS = 16
PROPOSERS = 7
"""Each pair among this many nearest neighbours proposes an affine map."""
TOLERANCE = 2.5
TOLERANCE_SLOPE = 0.08
"""A neighbour agrees within `TOLERANCE` pixels, plus this share of its distance."""
MAX_SCALE = 6.0
MAX_STRETCH = 4.0
MIN_AREA = 12.0
"""The least area that two neighbours must span, in px², for a well-conditioned affine map."""
VOTERS = 48
"""This many matches around a match vote on it, with a looser tolerance."""
VOTE_TOLERANCE = 4.0
VOTE_SLOPE = 0.4
CHUNK = 512

PAIRS = np.transpose(list(combinations(range(PROPOSERS), 2)))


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


def select_consistent(matches: Matches) -> ndarray:
    """(M,) the consistent matches, unless most consistent ones around them disagree."""
    if len(matches) <= NEIGHBOURS:  # too few to test each other
        return np.ones(len(matches), bool)
    consistent = matches.consistent
    selected = consistent.copy()
    if consistent.sum() >= 2 * NEIGHBOURS:
        arrays = matches.points0, matches.points1, matches.affines
        selected[consistent] = ~outvoted(*(array[consistent] for array in arrays))
    return selected if selected.sum() >= NEIGHBOURS else consistent


def local_affines(
    points0: ndarray, points1: ndarray, rows: ndarray | slice = slice(None)
) -> tuple[ndarray, ndarray]:
    """The support and the 2x2 map of these matches, from their neighbours in both images."""
    both = np.column_stack([points0, points1]).astype(np.float32)
    chosen = both[rows]
    if len(both) <= PROPOSERS or not len(chosen):
        return np.zeros(len(chosen), int), np.zeros((len(chosen), 2, 2), np.float32)
    neighbours = nearest(both, chosen, min(NEIGHBOURS + 1, len(both)))[:, 1:]
    # With the matches on the last axis, every operation runs along contiguous memory.
    offsets = both.T.take(neighbours.T, 1) - chosen.T[:, None]
    with np.errstate(all="ignore"):
        parts = [_best_affines(offsets[..., i : i + CHUNK]) for i in range(0, len(chosen), CHUNK)]
    support, affines = map(np.concatenate, zip(*parts, strict=True))
    return support, affines


def outvoted(points0: ndarray, points1: ndarray, affines: ndarray) -> ndarray:
    """(M,) whether most matches nearby, in either image, disagree with a match's map.

    This finds repeated structure: a window matched to the next window is locally consistent, but
    disagrees with the wall around it.
    """
    both = np.column_stack([points0, points1]).astype(np.float32)
    (a, b), (c, d) = affines.transpose(1, 2, 0)[..., None]
    result = np.zeros(len(both), bool)
    step = 3 if len(both) > 3 * VOTERS else 1  # among many matches, every third is enough
    count = min(VOTERS, len(both) // 3 + 2) // step + 1
    for points in (both[:, :2], both[:, 2:]):
        voters = step * nearest(points[::step], points, count)[:, 1:]
        x, y, u, v = (column[voters] - column[:, None] for column in both.T)
        x, y = a * x + b * y, c * x + d * y
        limits = VOTE_TOLERANCE + VOTE_SLOPE * np.sqrt(np.minimum(x * x + y * y, u * u + v * v))
        result |= ((x - u) ** 2 + (y - v) ** 2 < limits**2).mean(1) <= 0.5
    return result


def _best_affines(offsets: ndarray) -> tuple[ndarray, ndarray]:
    """Neighbours lie at (x, y) from a match in the first image, and at (u, v) in the second."""
    x, y, u, v = offsets = np.ascontiguousarray(offsets)
    (xi, yi, ui, vi), (xj, yj, uj, vj) = offsets.take(PAIRS[0], 1), offsets.take(PAIRS[1], 1)
    area = xi * yj - xj * yi
    a, b = (ui * yj - uj * yi) / area, (uj * xi - ui * xj) / area
    c, d = (vi * yj - vj * yi) / area, (vj * xi - vi * xj) / area
    determinant, size = a * d - b * c, a * a + b * b + c * c + d * d
    valid = (np.abs(area) > MIN_AREA) & (size < (MAX_STRETCH + 1 / MAX_STRETCH) * determinant)
    valid &= (determinant > MAX_SCALE**-2) & (determinant < MAX_SCALE**2)

    squares = u * u + v * v
    limits = (TOLERANCE + TOLERANCE_SLOPE * np.sqrt(squares)) ** 2
    # Keypoints that lie together would agree with any map.
    limits *= np.minimum(x * x + y * y, squares) > TOLERANCE**2
    agree = _squared_misses(*map(torch.from_numpy, (a, b, c, d, offsets))).numpy() < limits
    support = np.where(valid, agree.sum(1, np.int8) - 2, 0)
    best, columns = support.argmax(0), np.arange(x.shape[1])

    # Least squares on those that agree make the best map exact enough to align with.
    weights = agree[best, :, columns].T / limits.clip(1)
    (xx, xy, ux, vx), (_, yy, uy, vy) = (((weights * p) * offsets).sum(1) for p in (x, y))
    rows = [ux * yy - uy * xy, uy * xx - ux * xy, vx * yy - vy * xy, vy * xx - vx * xy]
    affines = (np.stack(rows) / (xx * yy - xy * xy)).T.reshape(-1, 2, 2)
    return support[best, columns].astype(int), np.where(np.isfinite(affines), affines, 0)


def _squared_misses(a: Tensor, b: Tensor, c: Tensor, d: Tensor, offsets: Tensor) -> Tensor:
    """(maps, neighbours, matches). This is most of the arithmetic, and torch has threads."""
    x, y, u, v = offsets
    across = torch.addcmul(-u, a[:, None], x).addcmul_(b[:, None], y).square_()
    down = torch.addcmul(-v, c[:, None], x).addcmul_(d[:, None], y)
    return across.addcmul_(down, down)
