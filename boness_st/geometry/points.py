"""Searches and counts in sets of points."""

from typing import Any

import numpy as np
from numpy import ndarray

CELL = 12
"""Keypoints within a cell of this side see much the same pixels, so they count once."""


def nearest(points: ndarray, queries: ndarray, count: int) -> ndarray:
    """(Q, count) indices of each query's nearest points, nearest first, by an exact k-d tree."""
    import cv2  # slow to import, and detection does without it

    if not len(queries):
        return np.zeros((0, count), int)
    single_tree: Any = {"algorithm": 4}
    exhaustive: Any = {"checks": -1, "sorted": True}
    points, queries = (np.ascontiguousarray(x, np.float32) for x in (points, queries))
    return cv2.flann.Index(points, single_tree).knnSearch(queries, count, params=exhaustive)[0]


def coverage(points0: ndarray, points1: ndarray) -> int:
    """The number of cells that (M, 2) matches cover, in the image where they cover fewer."""
    cells = (np.floor(points / CELL) @ [1, 2**24] for points in (points0, points1))
    return min(len(np.unique(covered)) for covered in cells)
