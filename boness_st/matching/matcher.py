"""Mutual nearest neighbours, with the ratio test in both directions."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..networks import autocast

RATIO = 0.99
CELLS_AT_ONCE = 2**24


class Matches(NamedTuple):
    """M matches, by rising index in the first image."""

    indices: Tensor  # (M, 2) into the first and the second image's keypoints
    similarities: Tensor  # (M,) cosines
    ratios: Tensor  # (M,) nearest over second nearest distance, the worse of both directions


def mutual_matches(first: Tensor, second: Tensor, ratio: float = RATIO) -> Matches:
    """Match (N, D) to (M, D) descriptors by direction. A `ratio` of 1 keeps every mutual match."""
    if first.ndim != 2 or second.ndim != 2 or first.shape[1] != second.shape[1]:
        raise ValueError(f"cannot match descriptors {tuple(first.shape)} to {tuple(second.shape)}")
    first, second = F.normalize(first.float()), F.normalize(second.float())
    if not len(first) or not len(second):
        return Matches(
            first.new_empty(0, 2, dtype=torch.long), first.new_empty(0), first.new_empty(0)
        )
    with autocast(first.device):
        forward, similarities, forward_ratios = _nearest(first, second)
        # Only those that were chosen need to choose back.
        chosen, place = forward.unique(return_inverse=True)
        backward, _, backward_ratios = _nearest(second[chosen], first)
    own = torch.arange(len(first), device=first.device)
    ratios = torch.maximum(forward_ratios, backward_ratios[place])
    keep = (backward[place] == own) & (ratios <= ratio)
    return Matches(torch.stack([own, forward], 1)[keep], similarities[keep], ratios[keep])


def _nearest(queries: Tensor, others: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each query's nearest, its similarity and its ratio, in bounded memory."""
    parts = []
    for part in queries.split(max(1, CELLS_AT_ONCE // len(others))):
        similarities = part @ others.T
        if similarities.is_cpu:  # NumPy's argmax is vectorised, and ten times faster
            nearest = torch.from_numpy(similarities.detach().numpy().argmax(1))[:, None]
        else:
            nearest = similarities.argmax(1, keepdim=True)
        best = similarities.gather(1, nearest)[:, 0]
        runner_up = similarities.scatter_(1, nearest, -torch.inf).amax(1)
        ratios = ((1 - best).clamp_min(1e-7) / (1 - runner_up).clamp_min(1e-7)).sqrt()
        parts.append((nearest[:, 0], best, ratios))
    nearest, best, ratios = map(torch.cat, zip(*parts, strict=True))
    return nearest, best, ratios
