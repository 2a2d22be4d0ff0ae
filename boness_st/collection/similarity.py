"""The similarity of two images, by preemptive matching of their best keypoints."""

from collections.abc import Iterable

import torch
import torch.nn.functional as F
from torch import Tensor

from .._support import ops

KEYPOINTS = 384
MIN_COSINE = 0.72
"""Two images' similarity is the sum of what their mutual matches' cosines exceed this by."""
CHUNK = 8


def signature(descriptors: Tensor) -> Tensor:
    """(KEYPOINTS, D), of (N, D) descriptors that are sorted best first."""
    best = F.normalize(descriptors[:KEYPOINTS].float())
    return F.pad(best, (0, 0, 0, KEYPOINTS - len(best)))


def similarities(query: Tensor, others: Tensor) -> Tensor:
    """Of one signature to each in a stack."""
    parts = [query.new_zeros(0)]
    for some in others.split(CHUNK) if len(others) else ():
        cosines = ops.linear(some.flatten(0, 1), query, None).reshape(-1, KEYPOINTS, KEYPOINTS)
        nearest = ops.argmax(cosines.flatten(0, 1)).view(-1, KEYPOINTS)
        best = cosines.gather(2, nearest[..., None])[..., 0]
        mutual = best >= cosines.amax(1).gather(1, nearest)
        parts.append(((best - MIN_COSINE).relu() * mutual).sum(1))
    return torch.cat(parts)


def similar_pairs(signatures: Tensor, count: int) -> list[tuple[int, int]]:
    """Each image of a stack with its `count` most similar ones, by comparing all pairs."""
    table = torch.full((len(signatures),) * 2, -1.0, device="cpu")
    for i, row in enumerate(signatures):
        table[i, :i] = table[:i, i] = similarities(row, signatures[:i]).cpu()
    best = table.sort(descending=True, stable=True).indices[:, :count].tolist()
    return unordered((i, j) for i, row in enumerate(best) for j in row if j != i)


def unordered(pairs: Iterable[tuple[int, int]]) -> list[tuple[int, int]]:
    """Each pair once, with its smaller index first, in order."""
    return sorted({(min(pair), max(pair)) for pair in pairs})
