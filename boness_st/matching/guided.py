"""Guided matching: mutual nearest neighbours among the keypoints that lie near the model."""

from dataclasses import replace

import numpy as np
import torch
from numpy import ndarray

from .._support.devices import send
from ..geometry.estimators import WARPS
from ..geometry.projective import homogeneous, transfer
from .fit import Fit
from .matches import Matches
from .neighbours import Band, mutual_indices

BAND = 3
"""Candidates lie within this many pixels of the epipolar line, or of the warped point."""
MAX_FREE = 2048
"""This many of an image's best unmatched keypoints take part. The time grows with its square."""


def guided_matches(fit: Fit) -> Matches:
    """New matches among the keypoints that are in no inlier."""
    pair, inliers = fit.pair, fit.matches[fit.inliers]
    free0, free1 = inliers.unmatched(0)[:MAX_FREE], inliers.unmatched(1)[:MAX_FREE]
    first, second = pair.first.subset(free0), pair.second.subset(free1)
    keypoints = (view.undistorted(view.keypoints) for view in (first, second))
    lines, points = _lines(fit, *keypoints)
    lines /= max(BAND * second.pixel, pair.estimator.threshold)
    device = first.described.device
    band = Band(*(send(torch.from_numpy(x).float(), device) for x in (lines, points.T.copy())))
    found = mutual_indices(first.unit_descriptors, second.unit_descriptors, 1, band)
    matches = Matches.of(pair, np.column_stack([free0[found[:, 0]], free1[found[:, 1]]]))
    return replace(matches, guided=np.ones(len(matches), bool))


def _lines(fit: Fit, points0: ndarray, points1: ndarray) -> tuple[ndarray, ndarray]:
    """(L, N0, 3) lines with unit normals, and the (N1, 2) points as those lines see them."""
    assert fit.matrix is not None
    if fit.pair.options.model in WARPS:  # a vertical and a horizontal line
        lines = np.tile(np.eye(2, 3)[:, None], (len(points0), 1))
        lines[..., 2] = -np.nan_to_num(transfer(fit.matrix, points0)).T.clip(-1e9, 1e9)
        return lines, points1
    lines = homogeneous(fit.without_lens(0, points0)) @ fit.matrix.T
    lines /= np.linalg.norm(lines[:, :2], axis=1, keepdims=True).clip(1e-30)
    return lines[None], fit.without_lens(1, points1)


def with_guided(fit: Fit, guided: Matches) -> Matches:
    """The inliers, the guided matches, and those other matches whose keypoints are still free."""
    matches = fit.matches
    taken = np.isin(matches.indices[:, 0], guided.indices[:, 0])
    taken |= np.isin(matches.indices[:, 1], guided.indices[:, 1])
    return matches[~taken] + guided
