"""Mutual nearest neighbours, with the ratio test in both directions."""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numpy import ndarray
from torch import Tensor

from .._support import ops
from .._support.devices import autocast
from .options import RATIO

MIN_IN_BAND = 0.3
"""The cosine that a guided match needs."""
CHUNK_CELLS = 2**19
DEVICE_CHUNK_CELLS = 2**24
"""A CPU is faster on chunks that fit its cache, and a GPU with fewer kernel launches."""
PILOT = 1024
"""With angles, this many best keypoints of each image tell how the images are rotated."""
TURN_TOLERANCE, MIN_TURN_SHARE = np.radians(30), 0.45
"""That is clear if this share of their matches turns alike. On a building, chance gives 0.25."""
WINDOWS = 3
"""A keypoint is then compared with only the third of the others whose angles are nearest."""


class Band(NamedTuple):
    """In guided matching, a candidate's point has a product within ±1 with each of the lines."""

    lines: Tensor  # (L, N0, 3)
    points: Tensor  # (2, N1)

    def exclude(self, cosines: Tensor, rows: slice) -> None:
        """Lower the cosines outside the band by over 1. A matrix product might round to TF32."""
        for a, b, c in self.lines[:, rows, :, None].permute(0, 2, 1, 3):
            products = torch.addcmul(c, a, self.points[0]).addcmul_(b, self.points[1])
            cosines.sub_(torch.threshold_(products.abs_(), 1, 0))


class MutualMatches(NamedTuple):
    """M matches, by rising index in the first image."""

    indices: Tensor  # (M, 2) into the first and the second image's keypoints
    similarities: Tensor  # (M,) cosines


@torch.no_grad()
def mutual_matches(
    first: Tensor | ndarray, second: Tensor | ndarray, ratio: float = RATIO
) -> MutualMatches:
    """Match (N, D) or (1, N, D) descriptors by cosine. A `ratio` of 1 keeps every mutual match."""
    first, second = (ops.as_rows(x, "descriptors").flatten(0, -2) for x in (first, second))
    first, second = F.normalize(first.float()), F.normalize(second.float().to(first.device))
    nearest, best, kept = _mutual(first, second, ratio)
    rows = kept.nonzero()[:, 0]  # the only host synchronisation
    return MutualMatches(torch.stack([rows, nearest[rows]], 1), best[rows])


def mutual_indices(
    first: Tensor, second: Tensor, ratio: float = RATIO, band: Band | None = None
) -> ndarray:
    """The (M, 2) indices of mutual matches on the host, for descriptors of unit length."""
    nearest, best, kept = _mutual(first, second.to(first.device), ratio, band)
    return _indices(nearest, kept & (best > MIN_IN_BAND) if band else kept)


def mutual_indices_by_angle(
    first: Tensor, second: Tensor, ratio: float, angles0: ndarray, angles1: ndarray
) -> ndarray:
    """`mutual_indices` of oriented keypoints, best first, among those that turn as the image does.

    That is less work, and a corner is no longer taken for another that points elsewhere.
    """
    if min(len(first), len(second)) < 2 * PILOT or not first.is_cpu:  # a GPU is faster on all
        return mutual_indices(first, second, ratio)
    rows, columns = mutual_indices(first[:PILOT], second[:PILOT], ratio).T
    turn = _common_turn(angles1[columns] - angles0[rows])
    if turn is None:
        return mutual_indices(first, second, ratio)
    angles0, angles1 = (angles0 + turn) % (2 * np.pi), angles1 % (2 * np.pi)
    order0, order1 = np.argsort(angles0, kind="stable"), np.argsort(angles1, kind="stable")
    places = np.searchsorted(angles1[order1], angles0[order0])
    first, second = first[torch.from_numpy(order0)], second.cpu()[torch.from_numpy(order1)]
    nearest, _, kept = _mutual(first, second, ratio, places=places)
    rows, columns = _indices(nearest, kept).T
    return np.column_stack([order0[rows], order1[columns]])[np.argsort(order0[rows])]


def _common_turn(turns: ndarray) -> float | None:
    """The mean of the angles around their mode, if that holds enough of them."""
    if not len(turns):
        return None
    is_near = np.cos(turns - np.radians(np.arange(0, 360, 10))[:, None]) > np.cos(TURN_TOLERANCE)
    around = turns[is_near[is_near.sum(1).argmax()]]
    is_clear = len(around) > MIN_TURN_SHARE * len(turns)
    return float(np.angle(np.exp(1j * around).sum())) if is_clear else None


def _indices(nearest: Tensor, kept: Tensor) -> ndarray:
    partners = torch.where(kept, nearest, -1).cpu().numpy()
    rows = np.flatnonzero(partners >= 0)
    return np.column_stack([rows, partners[rows]])


def _mutual(
    first: Tensor,
    second: Tensor,
    ratio: float,
    band: Band | None = None,
    places: ndarray | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """For each of `first`: its nearest, that similarity, and whether it is a match."""
    if not len(first) or not len(second):
        return first.new_empty(0).long(), first.new_empty(0), first.new_empty(0).bool()
    if first.shape[1] != second.shape[1]:
        raise ValueError(f"cannot match descriptors {tuple(first.shape)} to {tuple(second.shape)}")
    with autocast(first.device):
        nearest, best, runner_up, unchosen = _scan(first, second, band, places)
    # Of those that chose the same descriptor, the best wins. The others enter its ratio test.
    # Indices are floats here, as MPS cannot scatter the minimum of integers.
    rows = torch.arange(len(first), device=first.device)
    leading = best >= unchosen.scatter_reduce(0, nearest, best, "amax")[nearest]
    claims = torch.where(leading, rows.float(), torch.inf)
    winners = torch.full_like(unchosen, torch.inf)
    mutual = winners.scatter_reduce_(0, nearest, claims, "amin")[nearest] == rows
    losers = torch.where(mutual, -torch.inf, best)
    second_best = unchosen.scatter_reduce(0, nearest, losers, "amax")[nearest]
    # For unit vectors, the squared distance is twice one less the similarity.
    near, far = ((1 - x).clamp_min(1e-7) for x in (best, torch.maximum(runner_up, second_best)))
    return nearest, best, mutual & (near <= ratio**2 * far)


def _scan(
    first: Tensor, second: Tensor, band: Band | None, places: ndarray | None
) -> tuple[Tensor, ...]:
    """One pass over the similarities, in bounded memory.

    For each of `first`: its nearest, that similarity, and the next best. For each of `second`: its
    best similarity to those that did not choose it.

    Args:
        places: for each of `first`, the middle of its window of `second`, which wraps around.
    """
    count = len(second)
    width = count if places is None else count // WINDOWS
    ring = second if places is None else torch.cat([second, second])
    parts, unchosen = [], second.new_full((2, count), -torch.inf)
    cells = CHUNK_CELLS if first.is_cpu else DEVICE_CHUNK_CELLS
    step = max(1, cells // count // ops.ROWS) * ops.ROWS if places is None else ops.ROWS
    for start in range(0, len(first), step):
        rows = slice(start, start + step)
        left = 0 if places is None else (int(np.median(places[rows])) - width // 2) % count
        similarities = ops.linear(first[rows], ring[left : left + width], None)
        if band:
            band.exclude(similarities, rows)
        nearest = ops.argmax(similarities)[:, None]
        best = similarities.gather(1, nearest)[:, 0]
        similarities.scatter_(1, nearest, -torch.inf)
        parts.append((nearest[:, 0] + left, best, similarities.amax(1)))
        unchosen.view(-1)[left : left + width].clamp_min_(similarities.amax(0))
        del similarities  # the next chunk then gets the same memory, which is in the cache
    nearest, best, runner_up = map(torch.cat, zip(*parts, strict=True))
    return torch.where(nearest < count, nearest, nearest - count), best, runner_up, unchosen.amax(0)
