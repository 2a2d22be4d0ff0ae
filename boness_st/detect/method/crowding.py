"""Soft NMS: penalise corners near better ones, which add little to a geometry."""

import math

import torch
from torch import Tensor

from ..._support import ops
from ..._support.records import replace
from .candidates import Candidates
from .selection import MIN_SCORE, Points

CELL = 4
WINDOW = 11
"""A corner is compared with the best corner in each cell of a window of this side."""
REACH = CELL * (WINDOW // 2 + 1)
DEVIATION = 11
"""In pixels, of the Gaussian that weights those cells."""
SOFTNESS = 0.05
"""Errors within about this share count as equal, which keeps the result continuous."""
MIN_ERROR = 1e-3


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
