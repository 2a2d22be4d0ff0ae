"""Guided matching: nearest neighbours again, among the keypoints that the model allows."""

from dataclasses import replace

import numpy as np
import torch
import torch.nn.functional as F
from numpy import ndarray

from .._support import ops
from .._support.cpu import ROWS
from .._support.devices import send
from ..geometry.projective import homogeneous, transfer
from ..networks import autocast
from .correspondences import Correspondences
from .neighbours import CHUNK_CELLS

BAND = 8
"""Candidates lie within this many pixels of the epipolar line, or of the homography's point."""
MIN_COSINE = 0.3


def add_guided_matches(matches: Correspondences) -> Correspondences:
    """The inliers, and new matches among all other keypoints."""
    free0, free1 = matches.unmatched(0), matches.unmatched(1)
    inliers = matches[matches.inliers]
    if not len(free0) or not len(free1):
        return inliers
    rows, columns = _nearest_in_band(matches, free0, free1)
    return inliers.extended(
        Correspondences.of(matches.pair, np.column_stack([free0[rows], free1[columns]]))
    )


def select_aligned(matches: Correspondences) -> Correspondences:
    """Along a line, chance matches are many, so a new one must also pass the alignment."""
    return replace(matches, selected=matches.selected & (matches.aligned | matches.inliers))


def with_earlier(matches: Correspondences, earlier: Correspondences) -> Correspondences:
    """With the first pass's outliers whose keypoints are still free, by the first keypoint."""
    matches = matches[matches.inliers | matches.consistent]
    taken = [np.isin(earlier.indices[:, i], matches.indices[:, i]) for i in (0, 1)]
    rest = earlier[~(taken[0] | taken[1])]
    nothing = np.zeros_like(rest.inliers)
    joined = matches.extended(replace(rest, selected=nothing, inliers=nothing))
    return joined[np.argsort(joined.indices[:, 0], kind="stable")]


def _nearest_in_band(matches: Correspondences, free0: ndarray, free1: ndarray) -> ndarray:
    """(2, M) places in `free0` and `free1` of the mutual nearest neighbours near the model."""
    first, second = matches.pair.views
    device = first.described.device
    lines, points = (
        send(torch.from_numpy(x).float(), device) for x in _band(matches, free0, free1)
    )
    queries, targets = (
        F.normalize(
            view.described[send(torch.from_numpy(free), view.described.device)].to(device).float()
        )
        for view, free in ((first, free0), (second, free1))
    )
    step = max(1, CHUNK_CELLS // len(targets) // ROWS) * ROWS
    parts, column_best = [], targets.new_full((len(targets),), -torch.inf)
    with autocast(device):
        for start in range(0, len(queries), step):
            cosines = ops.linear(queries[start : start + step], targets, None)
            for line in lines[:, start : start + step]:
                # Outside the band, this caps a cosine far below any that counts.
                cap = (line @ points.T).abs_().neg_().add_(1).mul_(1e3)
                cosines = torch.minimum(cosines, cap, out=cap)
            nearest = ops.argmax(cosines)
            parts.append((nearest, cosines.gather(1, nearest[:, None])[:, 0]))
            column_best = torch.maximum(column_best, cosines.amax(0))
    nearest, best = map(torch.cat, zip(*parts, strict=True))
    mutual = (best >= column_best[nearest]) & (best > MIN_COSINE)
    partners = torch.where(mutual, nearest, -1).cpu().numpy()
    columns, rows = np.unique(partners, return_index=True)  # of equal ones, the first
    return np.stack([rows, columns])[:, columns >= 0]


def _band(matches: Correspondences, free0: ndarray, free1: ndarray) -> tuple[ndarray, ndarray]:
    """(L, N0, 3) lines and (N1, 3) points. A candidate has a product within ±1 with each line."""
    pair, (first, second) = matches.pair, matches.pair.views
    assert matches.matrix is not None
    points0, points1 = (
        first.undistorted(first.keypoints[free0]),
        second.undistorted(second.keypoints[free1]),
    )
    if pair.estimator.model == "homography":  # a horizontal and a vertical line
        x, y = transfer(matches.matrix, points0).T
        lines = np.stack([np.outer(x**0, [1, 0, 0]), np.outer(y**0, [0, 1, 0])]).astype(float)
        lines[0, :, 2], lines[1, :, 2] = -x, -y
    else:
        lines = (homogeneous(points0) @ pair.estimator.in_pixels(matches.matrix).T)[None]
        lines /= np.linalg.norm(lines[..., :2], axis=2, keepdims=True).clip(1e-30)
    lines /= max(BAND * second.pixel, pair.estimator.threshold)
    far = 1e9  # for points beyond a lens's range
    return np.nan_to_num(lines, nan=far).clip(-far, far), np.nan_to_num(
        homogeneous(points1), nan=far
    )
