"""Shortlist the pairs that may overlap, by preemptive matching of each image's best keypoints."""

from collections.abc import Iterable, Sequence

import numpy as np
import torch
import torch.nn.functional as F
from numpy import ndarray
from torch import Tensor

from .._support import ops

KEYPOINTS = 384
MIN_COSINE = 0.72
"""Two images' similarity is the sum of what their mutual matches' cosines exceed this by."""
CHUNK_ROWS = 1536


def signature(descriptors: Tensor, count: int = KEYPOINTS) -> Tensor:
    """(count, D), of (N, D) descriptors that are sorted best first."""
    best = F.normalize(descriptors[:count].float())
    return F.pad(best, (0, 0, 0, count - len(best)))


def similarities(query: Tensor, others: Sequence[Tensor]) -> ndarray:
    """Of one signature to each of the others."""
    parts, count = [query.new_zeros(0)], len(query)
    for start in range(0, len(others), CHUNK_ROWS // count):
        rows = torch.cat(list(others[start : start + CHUNK_ROWS // count]))
        cosines = ops.linear(rows, query, None).reshape(-1, count, count)
        nearest = ops.argmax(cosines.flatten(0, 1)).view(-1, count)
        best = cosines.gather(2, nearest[..., None])[..., 0]
        mutual = best >= cosines.amax(1).gather(1, nearest)
        parts.append(((best - MIN_COSINE).relu() * mutual).sum(1))
    return torch.cat(parts).cpu().numpy()


def similarity_table(rows: Sequence[Tensor], columns: Sequence[Tensor] | None = None) -> ndarray:
    """Of each row to each column. Without `columns`, among the rows, with -1 on the diagonal."""
    if columns is not None:
        return np.stack([similarities(row, columns) for row in rows])
    table = np.full((len(rows), len(rows)), -1, np.float32)
    for i, row in enumerate(rows):
        table[i, :i] = table[:i, i] = similarities(row, rows[:i])
    return table


class Shortlist:
    """Each image's most similar ones so far. Tables of similarities come in any number of parts."""

    def __init__(self, images: int, count: int) -> None:
        self.scores = np.full((images, count), -1, np.float32)
        self.neighbours = np.zeros((images, count), int)

    def add(self, table: ndarray, first_row: int = 0, first_column: int = 0) -> "Shortlist":
        rows = slice(first_row, first_row + len(table))
        columns = np.broadcast_to(first_column + np.arange(table.shape[1]), table.shape)
        scores, neighbours = (
            np.hstack([self.scores[rows], table]),
            np.hstack([self.neighbours[rows], columns]),
        )
        best = np.argsort(-scores, kind="stable")[:, : self.scores.shape[1]]
        self.scores[rows] = np.take_along_axis(scores, best, 1)
        self.neighbours[rows] = np.take_along_axis(neighbours, best, 1)
        return self

    def pairs(self) -> list[tuple[int, int]]:
        """Each image with each of its neighbours."""
        return [(int(i), int(self.neighbours[i, k])) for i, k in np.argwhere(self.scores >= 0)]


def unordered(pairs: Iterable[tuple[int, int]]) -> list[tuple[int, int]]:
    """Each pair once, with its smaller index first, in order."""
    return sorted({(min(pair), max(pair)) for pair in pairs})
