"""The filter: select matches that are locally affine-consistent, as AdaLAM and GMS do."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..geometry.points import nearest
from .correspondences import Correspondences

NEIGHBOURS = 16
PROPOSERS = 7
"""Each pair among this many nearest neighbours proposes an affine map."""
TOLERANCE = 2.5
TOLERANCE_SLOPE = 0.08
"""A neighbour agrees within `TOLERANCE` pixels, plus this share of its distance."""
MAX_SCALE = 6.0
MAX_STRETCH = 4.0
MIN_AREA = 12.0
"""In px², of the parallelogram that a pair spans. Thinner ones give ill-conditioned maps."""
VOTERS = 48
"""This many matches around a match vote on it, with a looser tolerance."""
VOTE_TOLERANCE = 4.0
VOTE_SLOPE = 0.4
CHUNK = 512

PAIRS = list(combinations(range(PROPOSERS), 2))


def measure_support(matches: Correspondences) -> Correspondences:
    """Give each match its local affine map, and count the neighbours that agree with it."""
    support, affines = local_affines(matches.points0, matches.points1)
    return replace(matches, support=support, affines=affines)


def filter_matches(matches: Correspondences) -> Correspondences:
    """Select the consistent matches, unless most consistent ones around them disagree."""
    consistent = matches.consistent
    selected = consistent.copy()
    if consistent.sum() >= 2 * NEIGHBOURS:
        arrays = matches.points0, matches.points1, matches.affines
        selected[consistent] = ~outvoted(*(array[consistent] for array in arrays))
    return replace(matches, selected=selected if selected.sum() >= NEIGHBOURS else consistent)


def local_affines(points0: ndarray, points1: ndarray) -> tuple[ndarray, ndarray]:
    """The (M,) support and (M, 2, 2) map of each match, from its neighbours in both images."""
    both = np.column_stack([points0, points1]).astype(np.float32)
    if len(both) <= PROPOSERS:
        return np.zeros(len(both), int), np.zeros((len(both), 2, 2), np.float32)
    neighbours = nearest(both, both, min(NEIGHBOURS + 1, len(both)))[:, 1:]
    # With the matches on the last axis, every operation runs along contiguous memory.
    offsets = torch.from_numpy(both[neighbours] - both[:, None]).permute(2, 1, 0)
    parts = [_best_affines(*part.contiguous()) for part in offsets.split(CHUNK, -1)]
    support, affines = (torch.cat(column).numpy() for column in zip(*parts, strict=True))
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


def _best_affines(x: Tensor, y: Tensor, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
    """Neighbours lie at (x, y) from a match in the first image, and at (u, v) in the second."""
    i, j = map(list, zip(*PAIRS, strict=True))
    area = x[i] * y[j] - x[j] * y[i]
    a, b = (u[i] * y[j] - u[j] * y[i]) / area, (u[j] * x[i] - u[i] * x[j]) / area
    c, d = (v[i] * y[j] - v[j] * y[i]) / area, (v[j] * x[i] - v[i] * x[j]) / area
    determinant, size = a * d - b * c, a * a + b * b + c * c + d * d
    valid = (area.abs() > MIN_AREA) & (size < (MAX_STRETCH + 1 / MAX_STRETCH) * determinant)
    valid &= (determinant > MAX_SCALE**-2) & (determinant < MAX_SCALE**2)

    limits = (TOLERANCE + TOLERANCE_SLOPE * torch.hypot(u, v)).square()
    # Keypoints that lie together would agree with any map.
    limits = limits * (torch.minimum(torch.hypot(x, y), torch.hypot(u, v)) > TOLERANCE)
    misses = torch.addcmul(-u, a[:, None], x).addcmul_(b[:, None], y).square_()
    down = torch.addcmul(-v, c[:, None], x).addcmul_(d[:, None], y)
    agree = misses.addcmul_(down, down).lt_(limits)  # (pairs, neighbours, matches), as floats
    support, best = torch.where(valid, agree.sum(1) - 2, 0).max(0)

    # Least squares on those that agree make the best map exact enough to align with.
    weights = agree.gather(0, best.expand(1, len(x), -1))[0] / limits.clamp_min(1)
    xx, xy, yy = ((weights * p * q).sum(0) for p, q in ((x, x), (x, y), (y, y)))
    ux, uy, vx, vy = ((weights * p * q).sum(0) for p in (u, v) for q in (x, y))
    rows = [ux * yy - uy * xy, uy * xx - ux * xy, vx * yy - vy * xy, vy * xx - vx * xy]
    affines = torch.stack(rows, 1) / (xx * yy - xy * xy)[:, None]
    return support.long(), affines.nan_to_num(0, 0, 0).view(-1, 2, 2)
