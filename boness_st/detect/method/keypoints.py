"""The method: propose, predict, place, select. Every way of detecting in torch comes here.

Points are dropped by giving them the rank -inf, so shapes never depend on values, and a GPU needs
no host synchronisation.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._support import ops
from ..._support.devices import autocast
from ..._support.ops import replace
from ...networks.base import Network, Prediction
from ..options import Options
from .corners import Candidates, propose

MIN_SCORE = 1e-37

CELL = 4
WINDOW = 11
"""A corner is compared with the best corner in each cell of a window of this side."""
REACH = CELL * (WINDOW // 2 + 1)
DEVIATION = 11
"""The standard deviation, in pixels, of the Gaussian that weights the window's cells."""
SOFTNESS = 0.05
"""Errors within about this share count as equal, which keeps the result continuous."""
MIN_ERROR = 1e-3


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
        """A copy with zeros in the invalid slots, except in `ranks`."""
        valid = self.valid()
        zeroed = self.map(lambda x: torch.where(valid[(...,) + (None,) * (x.ndim - 2)], x, 0))
        return replace(zeroed, ranks=self.ranks)

    def take(self, slots: Tensor) -> "Points":
        """The (B, K) `slots` of each image."""
        starts = torch.arange(slots.shape[0], device=slots.device)[:, None] * self.ranks.shape[1]
        index = (starts + slots).flatten()
        return self.map(lambda x: x.flatten(0, 1).index_select(0, index).unflatten(0, slots.shape))


def find_keypoints(
    network: Network, images: Tensor, options: Options, within: Tensor | None = None
) -> tuple[Points, Candidates, Prediction]:
    """All points of (B, C, H, W) images, for `best` to choose from, and the steps to them."""
    # Shi-Tomasi proposes corners.
    candidates = propose(images, options.nms_radius, options.min_response, within)

    # The network predicts each one's expected measurement error.
    with autocast(images.device, options.precision):
        prediction = network(candidates)

    # Each gets its sub-pixel position: the network's, or Shi-Tomasi's.
    if options.keep_corners:
        prediction = replace(prediction, offsets=candidates.steps(clamp=True))
    points = place(candidates, prediction, second_nms_radius(network, options))

    # Points beside better ones count less.
    points = soft_nms(points, candidates, crowding_exponent(network, options))
    return points, candidates, prediction


def second_nms_radius(network: Network, options: Options) -> int:
    """Points that a network moves can land together, so they go through NMS again."""
    moves = network.moves_keypoints and not options.keep_corners
    return max(2, options.nms_radius) if moves else 0


def crowding_exponent(network: Network, options: Options) -> float:
    if options.crowding and not network.ranks_by_error:
        raise ValueError("crowding is for weights that rank by their errors, unlike refined")
    return network.crowding if options.crowding is None else options.crowding


def reach_and_halo(network: Network, options: Options) -> tuple[int, int]:
    """From how far off other corners, and pixels, can affect a keypoint."""
    soft_reach = REACH if crowding_exponent(network, options) else 0
    reach = math.ceil(2 * network.reach) + second_nms_radius(network, options) + soft_reach
    return reach, network.halo + soft_reach + max(0, options.nms_radius - 2)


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
    # On MPS under macOS 14, F.pad corrupts a row of over 65,536 (pytorch issue 121961).
    empty = points.ranks.new_full((points.ranks.shape[0], top_k or 0), -math.inf)
    ranks = torch.cat([points.ranks, empty], 1)
    slots = ops.best_first(ranks, top_k)
    taken = points.take(slots.clamp_max(points.ranks.shape[1] - 1))
    return replace(taken, ranks=ranks.gather(1, slots))


def joined(parts: Sequence[Points]) -> Points:
    fields = zip(*parts, strict=True)
    return Points._make(None if each[0] is None else torch.cat(each, 1) for each in fields)


def merge(tiles: Sequence[Points], top_k: int | None) -> Points:
    """The `best` points of a whole image, from each tile's best."""
    if len(tiles) == 1:
        return tiles[0]
    points = joined(tiles)
    return best(points.take(ops.lexsort(points.y, points.x)), top_k)


def soft_nms(points: Points, candidates: Candidates, exponent: float) -> Points:
    """Multiply each error by (1 + n) ** exponent, where n counts the better points nearby."""
    if not exponent:
        return points
    errors, valid = points.errors.clamp_min(MIN_ERROR), points.valid()
    counts = better_neighbours(replace(candidates, valid=valid.flatten()), errors.flatten())
    errors = errors * (1 + counts.view_as(errors)) ** exponent
    scores = torch.exp(-errors).clamp_min(MIN_SCORE)
    return replace(points, errors=errors, scores=scores, ranks=-errors).only(valid)


def better_neighbours(candidates: Candidates, errors: Tensor) -> Tensor:
    """(M,) the number of cells around each candidate that hold a smaller error, by distance."""
    batches, height, width = candidates.response.shape
    rows, columns, half = height // CELL + WINDOW, width // CELL + WINDOW, WINDOW // 2
    x, y = candidates.x // CELL, candidates.y // CELL
    first = ops.flat_index(candidates.batch, y, x, rows, columns)
    levels = torch.where(candidates.valid, errors.log() / SOFTNESS, math.inf)
    best = levels.new_full((batches * rows * columns,), math.inf)
    best = best.scatter_reduce(0, first + half * (columns + 1), levels, "amin")
    around = ops.windows(best, first, WINDOW, columns).flatten(1)
    better = (torch.where(candidates.valid, levels, 0)[:, None] - around).clamp_(-16, 16).sigmoid_()

    # A table has the cells' weights for each place of a candidate within its own cell.
    centres = (torch.arange(WINDOW, device=errors.device) - half) * CELL + (CELL - 1) / 2
    offsets = centres - torch.arange(CELL, device=errors.device)[:, None]
    along = torch.exp(-offsets.float().square() / (2 * DEVIATION**2))
    table = (along[:, None, :, None] * along[:, None]).reshape(CELL**2, WINDOW**2)
    weights = table.index_select(0, (candidates.y - y * CELL) * CELL + candidates.x - x * CELL)
    # Subtract the comparison with itself, sigmoid(0) = 0.5.
    return (better.mul_(weights).sum(1) - weights[:, WINDOW**2 // 2] / 2).clamp_min(0)
