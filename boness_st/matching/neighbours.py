"""Mutual nearest neighbours, with the ratio test in both directions."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from numpy import ndarray
from torch import Tensor

from .._support import ops
from .._support.cpu import ROWS
from ..networks import autocast

RATIO = 0.99
CHUNK_CELLS = 2**20


class Matches(NamedTuple):
    """M matches, by rising index in the first image."""

    indices: Tensor  # (M, 2) into the first and the second image's keypoints
    similarities: Tensor  # (M,) cosines


@torch.no_grad()
def mutual_matches(
    first: Tensor | ndarray, second: Tensor | ndarray, ratio: float = RATIO
) -> Matches:
    """Match (N, D) or (1, N, D) descriptors by cosine. A `ratio` of 1 keeps every mutual match."""
    first, second = (ops.as_rows(x, "descriptors").flatten(0, -2) for x in (first, second))
    if first.shape[1] != second.shape[1]:
        raise ValueError(f"cannot match descriptors {tuple(first.shape)} to {tuple(second.shape)}")
    first, second = F.normalize(first.float()), F.normalize(second.float().to(first.device))
    if not len(first) or not len(second):
        return Matches(first.new_empty(0, 2, dtype=torch.long), first.new_empty(0))
    with autocast(first.device):
        nearest, best, runner_up, unchosen = _scan(first, second)
    # Of those that chose the same descriptor, the best wins. The others enter its ratio test.
    # Indices are floats here, as MPS cannot scatter the minimum of integers.
    rows = torch.arange(len(first), device=first.device)
    leading = best >= unchosen.scatter_reduce(0, nearest, best, "amax")[nearest]
    claims, winners = (
        torch.where(leading, rows.float(), torch.inf),
        torch.full_like(unchosen, torch.inf),
    )
    mutual = winners.scatter_reduce_(0, nearest, claims, "amin")[nearest] == rows
    losers = torch.where(mutual, -torch.inf, best)
    second_best = unchosen.scatter_reduce(0, nearest, losers, "amax")[nearest]
    # For unit vectors, the squared distance is twice one less the similarity.
    near, far = ((1 - x).clamp_min(1e-7) for x in (best, torch.maximum(runner_up, second_best)))
    kept = (mutual & (near <= ratio**2 * far)).nonzero()[:, 0]  # the only host synchronisation
    return Matches(torch.stack([kept, nearest[kept]], 1), best[kept])


def _scan(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """One pass over all similarities, in bounded memory.

    For each of `first`: its nearest, that similarity, and the next best. For each of `second`: its
    best similarity to those that did not choose it.
    """
    parts, unchosen = [], second.new_full((len(second),), -torch.inf)
    for part in first.split(max(1, CHUNK_CELLS // len(second) // ROWS) * ROWS):
        similarities = ops.linear(part, second, None)
        nearest = ops.argmax(similarities)[:, None]
        best = similarities.gather(1, nearest)[:, 0]
        similarities.scatter_(1, nearest, -torch.inf)
        parts.append((nearest[:, 0], best, similarities.amax(1)))
        unchosen = torch.maximum(unchosen, similarities.amax(0))
    nearest, best, runner_up = map(torch.cat, zip(*parts, strict=True))
    return nearest, best, runner_up, unchosen
