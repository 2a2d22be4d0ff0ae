"""From a network's predictions to the best keypoints.

Points are dropped by giving them the rank -inf, so shapes never depend on values, and a GPU needs
no host synchronisation.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._support import ops
from ..._support.records import replace
from .candidates import Candidates
from .prediction import Prediction

MIN_SCORE = 1e-37


class Points(NamedTuple):
    """S slots for each of B images, as (B, S, ...). They are in reading order until sorted."""

    keypoints: Tensor
    scores: Tensor
    errors: Tensor
    responses: Tensor
    covariances: Tensor
    ranks: Tensor
    x: Tensor  # the candidate's pixel, whose place in reading order breaks ties
    y: Tensor
    scales: Tensor | None = None
    angles: Tensor | None = None
    descriptors: Tensor | None = None

    def valid(self) -> Tensor:  # torch 2.6 cannot compile a named tuple's property
        return self.ranks > -math.inf

    def only(self, keep: Tensor) -> "Points":
        return replace(self, ranks=torch.where(keep, self.ranks, -math.inf))

    def map(self, change: Callable[[Tensor], Tensor]) -> "Points":
        return Points(*[None if x is None else change(x) for x in self])  # type: ignore[arg-type]

    def zeroed(self) -> "Points":
        """With zeros in the invalid slots, except in `ranks`."""
        valid = self.valid()
        zeroed = self.map(lambda x: torch.where(valid[(...,) + (None,) * (x.ndim - 2)], x, 0))
        return replace(zeroed, ranks=self.ranks)

    def take(self, slots: Tensor) -> "Points":
        """The (B, K) `slots` of each image."""
        starts = torch.arange(slots.shape[0], device=slots.device)[:, None] * self.ranks.shape[1]
        index = (starts + slots).flatten()
        return self.map(lambda x: x.flatten(0, 1).index_select(0, index).unflatten(0, slots.shape))


def place(candidates: Candidates, prediction: Prediction, nms_radius: int = 0) -> Points:
    """Give each candidate its position. With a radius, points that land together go through NMS."""
    steps = candidates.steps() if prediction.offsets is None else prediction.offsets
    points = Points(
        keypoints=candidates.pixels() + steps,
        scores=prediction.scores.clamp_min(MIN_SCORE),
        errors=prediction.errors.clamp_min(0),
        responses=candidates.responses(),
        covariances=prediction.covariances,
        ranks=prediction.ranks,
        x=candidates.x,
        y=candidates.y,
    ).only(candidates.valid)
    if nms_radius:
        points = points.only(survivors(candidates, steps, points.ranks, nms_radius))
    return points.map(lambda x: x.unflatten(0, (candidates.gray.shape[0], -1)))


def survivors(candidates: Candidates, steps: Tensor, ranks: Tensor, radius: int) -> Tensor:
    """Whether each of M moved points is the best that lands within `radius`."""
    batches, height, width = candidates.response.shape
    rows, columns = height + 2 * radius, width + 2 * radius
    whole = steps.round().long()
    x = (candidates.x + whole[:, 0]).clamp(0, width - 1)
    y = (candidates.y + whole[:, 1]).clamp(0, height - 1)
    first = ops.flat_index(candidates.batch, y, x, rows, columns)
    own, side = first + radius * (columns + 1), 2 * radius + 1
    # Each pixel notes the best rank that lands on it, and then the first point that has that rank.
    nothing = ranks.new_full((batches * rows * columns,), -math.inf)
    best = nothing.scatter_reduce(0, own, ranks, "amax")
    earliness = -torch.arange(ranks.shape[0], device=ranks.device).float()
    leading = torch.where(ranks >= best.index_select(0, own), earliness, -math.inf)
    earliest = nothing.scatter_reduce_(0, own, leading, "amax")
    others, theirs = (ops.windows(x, first, side, columns).flatten(1) for x in (best, earliest))
    ties = (others >= ranks[:, None]) & (theirs > earliness[:, None])
    return torch.where((others > ranks[:, None]) | ties, 1.0, 0.0).amax(1) < 1


def best(points: Points, top_k: int | None, *, fill: bool = False) -> Points:
    """Each image's best points, best first. With `fill`, empty slots make up exactly `top_k`."""
    if not fill:
        return points.take(ops.best_first(points.ranks, top_k))
    ranks = F.pad(points.ranks, (0, top_k or 0), value=-math.inf)
    slots = ops.best_first(ranks, top_k)
    taken = points.take(slots.clamp_max(points.ranks.shape[1] - 1))
    return replace(taken, ranks=ranks.gather(1, slots))


def joined(parts: Sequence[Points]) -> Points:
    fields = zip(*parts, strict=True)
    return Points._make(None if each[0] is None else torch.cat(each, 1) for each in fields)


def merge(tiles: Sequence[Points], top_k: int | None) -> Points:
    """The same as `best` of the whole image, given each tile's best."""
    if len(tiles) == 1:
        return tiles[0]
    points = joined(tiles)
    return best(points.take(ops.lexsort(points.y, points.x)), top_k)
