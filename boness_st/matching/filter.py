"""Keep the matches that move as their neighbours do (the idea of AdaLAM and GMS)."""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

NEIGHBOURS = 16
SPANNING = 7
"""Each pair among so many nearest neighbours proposes an affine map."""
LEAST_SUPPORT, FIRM_SUPPORT = 3, 5
"""If so many more agree with it, a match is kept; if so many, it counts in the verdict."""
TOLERANCE, SLOPE = 2.5, 0.08
"""They agree within these pixels, plus this share of their distance."""
MOST_SCALE, MOST_STRETCH = 6.0, 4.0
LEAST_AREA = 12.0
"""In px², of the parallelogram that a pair spans. Thinner ones give wild maps."""
AT_ONCE = 512
RIVALS, RIVAL_TOLERANCE, RIVAL_SLOPE = 48, 4.0, 0.4
"""A match has so many rivals in each image, and they need only roughly agree."""

PAIRS = list(combinations(range(SPANNING), 2))


class Agreement(NamedTuple):
    """What the neighbours say of M matches."""

    support: ndarray  # (M,) how many agree with its best map
    affines: ndarray  # (M, 2, 2) that map, from offsets in the first image to the second

    @property
    def kept(self) -> ndarray:
        return self.support >= LEAST_SUPPORT

    @property
    def firm(self) -> ndarray:
        return self.support >= FIRM_SUPPORT


def nearest(points: ndarray, queries: ndarray, count: int) -> ndarray:
    """(Q, count) indices of each query's nearest points, nearest first, by an exact k-d tree."""
    import cv2  # slow to import, and detection does without it

    single_tree: Any = {"algorithm": 4}
    exhaustive: Any = {"checks": -1, "sorted": True}
    points, queries = (np.ascontiguousarray(x, np.float32) for x in (points, queries))
    return cv2.flann.Index(points, single_tree).knnSearch(queries, count, params=exhaustive)[0]


def local_agreement(points0: ndarray, points1: ndarray) -> Agreement:
    """Judge each of (M, 2) matches by its nearest matches in both images at once."""
    both = np.column_stack([points0, points1]).astype(np.float32)
    if len(both) <= SPANNING:
        return Agreement(np.zeros(len(both), int), np.zeros((len(both), 2, 2), np.float32))
    neighbours = nearest(both, both, min(NEIGHBOURS + 1, len(both)))[:, 1:]
    # With the matches on the last axis, every operation runs along contiguous memory.
    offsets = torch.from_numpy(both[neighbours] - both[:, None]).permute(2, 1, 0)
    parts = [_judge(*part.contiguous()) for part in offsets.split(AT_ONCE, -1)]
    return Agreement(*(torch.cat(own).numpy() for own in zip(*parts, strict=True)))


def unrivalled(points0: ndarray, points1: ndarray, agreement: Agreement) -> ndarray:
    """The kept matches that most kept ones nearby agree with, in either image.

    A window matched to the next window agrees with itself, but not with the wall around it.
    """
    kept = np.flatnonzero(agreement.kept)
    if len(kept) < 2 * NEIGHBOURS:
        return agreement.kept
    both = np.column_stack([points0, points1])[kept].astype(np.float32)
    (a, b), (c, d) = agreement.affines[kept].transpose(1, 2, 0)[..., None]
    outvoted = np.zeros(len(kept), bool)
    step = 3 if len(kept) > 3 * RIVALS else 1  # every third of many votes as all would
    for points in (both[:, :2], both[:, 2:]):
        rivals = (
            step
            * nearest(points[::step], points, min(RIVALS, len(kept) // 3 + 2) // step + 1)[:, 1:]
        )
        x, y, u, v = (column[rivals] - column[:, None] for column in both.T)
        x, y = a * x + b * y, c * x + d * y
        limits = RIVAL_TOLERANCE + RIVAL_SLOPE * np.sqrt(np.minimum(x * x + y * y, u * u + v * v))
        outvoted |= ((x - u) ** 2 + (y - v) ** 2 < limits**2).mean(1) <= 0.5
    result = agreement.kept
    result[kept[outvoted]] = False
    return result if result.sum() >= NEIGHBOURS else agreement.kept


def _judge(x: Tensor, y: Tensor, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
    """Neighbours lie at (x, y) from a match in the first image, and at (u, v) in the second."""
    i, j = map(list, zip(*PAIRS, strict=True))
    area = x[i] * y[j] - x[j] * y[i]
    a, b = (u[i] * y[j] - u[j] * y[i]) / area, (u[j] * x[i] - u[i] * x[j]) / area
    c, d = (v[i] * y[j] - v[j] * y[i]) / area, (v[j] * x[i] - v[i] * x[j]) / area
    determinant, size = a * d - b * c, a * a + b * b + c * c + d * d
    sound = (area.abs() > LEAST_AREA) & (size < (MOST_STRETCH + 1 / MOST_STRETCH) * determinant)
    sound &= (determinant > MOST_SCALE**-2) & (determinant < MOST_SCALE**2)

    limits = (TOLERANCE + SLOPE * torch.hypot(u, v)).square()
    # Keypoints that lie together would agree with any map.
    limits = limits * (torch.minimum(torch.hypot(x, y), torch.hypot(u, v)) > TOLERANCE)
    misses = torch.addcmul(-u, a[:, None], x).addcmul_(b[:, None], y).square_()
    down = torch.addcmul(-v, c[:, None], x).addcmul_(d[:, None], y)
    agree = misses.addcmul_(down, down).lt_(limits)  # (pairs, neighbours, matches), as floats
    support, best = torch.where(sound, agree.sum(1) - 2, 0).max(0)

    # Least squares on those that agree make the best map exact enough to align with.
    weights = agree.gather(0, best.expand(1, len(x), -1))[0] / limits.clamp_min(1)
    xx, xy, yy = ((weights * p * q).sum(0) for p, q in ((x, x), (x, y), (y, y)))
    ux, uy, vx, vy = ((weights * p * q).sum(0) for p in (u, v) for q in (x, y))
    rows = [ux * yy - uy * xy, uy * xx - ux * xy, vx * yy - vy * xy, vy * xx - vx * xy]
    affines = torch.stack(rows, 1) / (xx * yy - xy * xy)[:, None]
    return support.long(), affines.nan_to_num(0, 0, 0).view(-1, 2, 2)
