"""Guided matching: nearest neighbours again, among the keypoints that the model allows."""

import numpy as np
import torch
from numpy import ndarray

from ..._support.devices import send
from ...geometry.projective import homogeneous, transfer
from ..core.affines import select_consistent
from ..core.fitting import align_and_fit
from ..core.neighbours import Band, mutual_indices
from ..core.putative import measure_support
from ..types import Fit, Matches

BAND = 8
"""Candidates lie within this many pixels of the epipolar line, or of the homography's point."""
MAX_FREE = 2048
"""Of each image's unmatched keypoints, the best first. The time grows with the square."""


def match_guided(fit: Fit) -> Fit:
    """Guided matches go through the first pass's stages, beside its inliers."""
    matches = fit.matches[fit.inliers]
    matches += _in_band(fit, matches.unmatched(0)[:MAX_FREE], matches.unmatched(1)[:MAX_FREE])
    matches = measure_support(matches)
    guided = align_and_fit(matches, select_consistent(matches))
    return fit if guided.matrix is None else _with_earlier(guided, fit.matches)


def _with_earlier(fit: Fit, earlier: Matches) -> Fit:
    """Append the first pass's unclaimed matches as outliers, and sort by the first index."""
    fit = fit[fit.inliers | fit.matches.consistent]
    taken = [np.isin(earlier.indices[:, i], fit.matches.indices[:, i]) for i in (0, 1)]
    joined = fit.with_outliers(earlier[~(taken[0] | taken[1])])
    return joined[np.argsort(joined.matches.indices[:, 0], kind="stable")]


def _in_band(fit: Fit, free0: ndarray, free1: ndarray) -> Matches:
    """The free keypoints that are mutual nearest neighbours near the model."""
    assert fit.matrix is not None
    pair, first, second = fit.pair, fit.pair.first.subset(free0), fit.pair.second.subset(free1)
    points0, points1 = first.undistorted(first.keypoints), second.undistorted(second.keypoints)
    if pair.estimator.model == "homography":  # a vertical and a horizontal line
        lines = np.tile(np.eye(2, 3)[:, None], (len(free0), 1))
        lines[..., 2] = -np.nan_to_num(transfer(fit.matrix, points0)).T.clip(-1e9, 1e9)
    else:
        lines = (homogeneous(points0) @ pair.estimator.in_pixels(fit.matrix).T)[None]
        lines /= np.linalg.norm(lines[..., :2], axis=2, keepdims=True).clip(1e-30)
    lines /= max(BAND * second.pixel, pair.estimator.threshold)
    device = first.described.device
    band = Band(*(send(torch.from_numpy(x).float(), device) for x in (lines, points1.T.copy())))
    found = mutual_indices(first.unit_descriptors, second.unit_descriptors, 1, band)
    return Matches.of(pair, np.column_stack([free0[found[:, 0]], free1[found[:, 1]]]))
