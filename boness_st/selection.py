"""From a network's predictions to the best keypoints.

Points are dropped by giving them the rank -inf, so shapes never depend on values, and a GPU never
has to wait for the host.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .candidates import Candidates, windows
from .networks import Prediction

SMALLEST_SCORE = 1e-37


class Points(NamedTuple):
    """M scored points. Those of one image follow each other, in reading order until sorted."""

    keypoints: Tensor
    scores: Tensor
    errors: Tensor
    responses: Tensor
    covariances: Tensor
    ranks: Tensor
    pixels: Tensor  # (M,) the candidate's place in reading order, which breaks ties

    @property
    def valid(self) -> Tensor:
        return self.ranks > -math.inf

    def only(self, keep: Tensor) -> "Points":
        return self._replace(ranks=torch.where(keep, self.ranks, -math.inf))

    def take(self, index: Tensor) -> "Points":
        return Points(*(column.index_select(0, index) for column in self))


def place(
    candidates: Candidates, prediction: Prediction, left: int = 0, top: int = 0, *, apart: int
) -> Points:
    """Give each candidate its position, in an image where its tile starts at (left, top).

    Of points that land within `apart` pixels of each other, only the best stays.
    """
    x, y = candidates.x + left, candidates.y + top
    steps = candidates.steps() if prediction.offsets is None else prediction.offsets
    keep = candidates.valid
    if apart:
        keep = keep & ~_beaten(candidates, steps, prediction.ranks, apart)
    return Points(
        keypoints=torch.stack([x, y], 1) + steps,
        scores=prediction.scores.clamp_min(SMALLEST_SCORE),
        errors=prediction.errors.clamp_min(0),
        responses=candidates.responses(),
        covariances=prediction.covariances,
        ranks=prediction.ranks,
        pixels=y * 2**31 + x,
    ).only(keep)


def _beaten(candidates: Candidates, offsets: Tensor, ranks: Tensor, radius: int) -> Tensor:
    """Whether a better point lands within `radius` of each moved point."""
    count = ranks.shape[0]
    ranks = torch.where(candidates.valid, ranks, -math.inf)
    order = _best_first(ranks)
    places = torch.empty_like(order).scatter(0, order, torch.arange(count, device=order.device))
    # Each pixel notes the best point that lands on it; each point looks at the pixels around.
    batches, height, width = candidates.response.shape
    rows, columns = height + 2 * radius, width + 2 * radius
    whole = offsets.round().long()
    x = (candidates.x + whole[:, 0]).clamp(0, width - 1)
    y = (candidates.y + whole[:, 1]).clamp(0, height - 1)
    first = (candidates.batch * rows + y) * columns + x
    best = torch.full((batches * rows * columns,), count, dtype=torch.int32, device=order.device)
    best = best.scatter_reduce_(0, first + radius * (columns + 1), places.int(), "amin")
    return windows(best, first, 2 * radius + 1, columns).flatten(1).amin(1) < places


def enlarge(points: Points, scale: tuple[float, float], *, rescore: bool) -> Points:
    """Undo a resize. With `rescore`, the scores stay exp(-errors)."""
    factors = points.keypoints.new_tensor(scale)
    errors = points.errors * math.sqrt(scale[0] * scale[1])
    return points._replace(
        keypoints=(points.keypoints + 0.5) * factors - 0.5,
        errors=errors,
        scores=torch.exp(-errors).clamp_min(SMALLEST_SCORE) if rescore else points.scores,
        covariances=points.covariances * factors * factors[:, None],
    )


def confine(
    points: Points, batch: Tensor, size: tuple[int, int], border: float, mask: Tensor | None
) -> Points:
    """Drop points nearer to the edge than `border`, and those off a (B, H, W) boolean mask."""
    (x, y), (width, height) = points.keypoints.unbind(1), size
    keep = (x >= border) & (y >= border) & (x + border <= width - 1) & (y + border <= height - 1)
    if mask is not None:
        column, row = x.round().long().clamp(0, width - 1), y.round().long().clamp(0, height - 1)
        keep = keep & mask[batch, row, column]
    return points.only(keep)


def best(points: Points, top_k: int | None) -> Points:
    """The best points of one image. Of equal ones, the earlier comes first."""
    return points.take(_best_first(points.ranks)[:top_k])


def _best_first(ranks: Tensor) -> Tensor:
    """A stable descending argsort of (M,) float32."""
    if not ranks.is_cpu or torch.compiler.is_compiling():
        return torch.sort(ranks, descending=True, stable=True).indices
    # NumPy's vectorised sort is not stable, so each key is the rank's bits and then the index.
    bits = (0 - ranks.detach().numpy()).view(np.int32).astype(np.int64)
    keys = np.where(bits < 0, bits ^ 0x7FFFFFFF, bits) << 32 | np.arange(len(bits))
    return torch.from_numpy(np.sort(keys) & 0xFFFFFFFF)


def best_of_tiles(tiles: Sequence[Points], top_k: int | None) -> Points:
    """The same as `best` of the whole image, given each tile's best."""
    if len(tiles) == 1:
        return tiles[0]
    points = Points(*map(torch.cat, zip(*tiles, strict=True)))
    return best(points.take(points.pixels.argsort()), top_k)


def best_of_batch(points: Points, batches: int, top_k: int) -> Points:
    """Exactly `top_k` slots an image, as (B, K, ...), with zeros in those that no point fills."""
    ranks = points.ranks.reshape(batches, -1)
    slots = ranks.shape[1]
    ranks, order = torch.sort(
        F.pad(ranks, (0, top_k), value=-math.inf), descending=True, stable=True
    )
    starts = torch.arange(batches, device=order.device)[:, None] * slots
    taken = points.take((order[:, :top_k].clamp_max(slots - 1) + starts).flatten())
    valid = ranks[:, :top_k].flatten() > -math.inf
    zeroed = (torch.where(valid.view(-1, *[1] * (x.ndim - 1)), x, 0) for x in taken)
    return Points(*(x.unflatten(0, (batches, top_k)) for x in Points(*zeroed).only(valid)))
