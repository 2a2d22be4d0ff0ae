"""A minimum distance between keypoints, kept greedily as `cv2.goodFeaturesToTrack` does."""

from collections.abc import Iterator
from itertools import islice, product

import torch
from numpy import ndarray

from .._support.devices import send
from .method.selection import Points, best

CHUNK = 1024
"""Points become Python's numbers this many at a time, as the search often ends early."""


def spaced(points: Points, min_distance: float, top_k: int | None) -> Points:
    """Of sorted points, the first `top_k` that are `min_distance` from all that were kept before.

    Each choice depends on the earlier ones, so this runs on the host.
    """
    on_host = torch.cat([points.keypoints, points.valid()[..., None].float()], -1).cpu().numpy()
    keep = torch.zeros(on_host.shape[:2], dtype=torch.bool, device="cpu")
    for image, rows in enumerate(on_host):
        chosen = _greedy(rows[rows[:, 2] > 0, :2], min_distance)  # the valid points come first
        keep[image, list(islice(chosen, top_k))] = True
    return best(points.only(send(keep, points.ranks.device)), top_k)


def _greedy(keypoints: ndarray, min_distance: float) -> Iterator[int]:
    """The indices of the points that are kept. A grid lists, in each cell, those near to it."""
    cell = max(min_distance, 1)
    near: dict[tuple[float, float], list[complex]] = {}
    for start in range(0, len(keypoints), CHUNK):
        for index, (x, y) in enumerate(keypoints[start : start + CHUNK].tolist(), start):
            point, column, row = complex(x, y), x // cell, y // cell
            if all(abs(point - kept) >= min_distance for kept in near.get((column, row), ())):
                yield index
                for dx, dy in product((-1, 0, 1), repeat=2):
                    near.setdefault((column + dx, row + dy), []).append(point)
