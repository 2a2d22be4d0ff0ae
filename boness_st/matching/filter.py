"""The filter: select matches that are locally affine-consistent, as AdaLAM and GMS do."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..geometry.projective import nearest
from .matches import Matches
from .neighbours import mutual_indices, mutual_indices_by_angle
from .overlays import find_overlay
from .pair import ViewPair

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
    indices = _nearest_neighbours(pair) if indices is None else indices
    matches = Matches.of(pair, indices)
    return matches if pair.options.is_plain else measure_support(matches)


def _nearest_neighbours(pair: ViewPair) -> ndarray:
    (first, second), ratio = pair.views, pair.options.ratio
    descriptors = first.unit_descriptors, second.unit_descriptors
    if first.angles is None or second.angles is None or not pair.options.filter:
        return mutual_indices(*descriptors, ratio)
    return mutual_indices_by_angle(*descriptors, ratio, first.angles, second.angles)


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
    return support[best, columns].astype(int), weighted_affine_fit(offsets, weights)


def weighted_affine_fit(offsets: ndarray, weights: ndarray) -> ndarray:
    """(M, 2, 2) least-squares maps from (x, y) to (u, v), of (4, neighbours, M) such offsets."""
    moments = np.einsum("inm,jnm->mji", weights * offsets[:2], offsets)
    (xx, xy), (_, yy) = moments[:, :2].transpose(1, 2, 0)
    inverses = np.array([[yy, -xy], [-xy, xx]]) / (xx * yy - xy * xy)
    affines = np.einsum("mij,jkm->mik", moments[:, 2:], inverses)
    return np.where(np.isfinite(affines), affines, 0)


def _squared_misses(a: Tensor, b: Tensor, c: Tensor, d: Tensor, offsets: Tensor) -> Tensor:
    """(maps, neighbours, matches). This is most of the arithmetic, and torch has threads."""
    x, y, u, v = offsets
    across = torch.addcmul(-u, a[:, None], x).addcmul_(b[:, None], y).square_()
    down = torch.addcmul(-v, c[:, None], x).addcmul_(d[:, None], y)
    return across.addcmul_(down, down)
