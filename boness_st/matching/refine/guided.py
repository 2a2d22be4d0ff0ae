"""Guided matching: nearest neighbours again, among the keypoints that the model allows."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from numpy import ndarray

from ..._support import ops
from ..._support.devices import send
from ...geometry.projective import homogeneous, transfer
from ...networks import autocast
from ..core.affines import select_consistent
from ..core.alignment import align_matches
from ..core.fitting import fit_model, recover_inliers
from ..core.neighbours import chunk_rows
from ..core.putative import measure_support
from ..types import Fit, Matches

BAND = 8
"""Candidates lie within this many pixels of the epipolar line, or of the homography's point."""
MIN_COSINE = 0.3
BLOCK = 256
"""A CPU compares this many keypoints at a time, and only with those near their lines."""
FAR = 1e9
"""Stands for points beyond a lens's range."""


def match_guided(fit: Fit) -> Fit:
    """Guided matches go through the first pass's stages, beside its inliers."""
    matches = guided_candidates(fit)
    selected = select_consistent(matches)
    if fit.pair.aligns:  # along a line, chance matches are many, so a new one must also align
        matches = align_matches(matches)
        selected = selected & (matches.aligned | (np.arange(len(matches)) < fit.inliers.sum()))
    guided = fit_model(matches, selected)
    if fit.pair.options.readmit:
        guided = recover_inliers(guided)
    return fit if guided.matrix is None else _with_earlier(guided, fit.matches)


def guided_candidates(fit: Fit) -> Matches:
    """The inliers, and then new matches among all other keypoints, each with its support."""
    matches = fit.matches[fit.inliers]
    free0, free1 = matches.unmatched(0), matches.unmatched(1)
    if len(free0) and len(free1):
        matches += Matches.of(fit.pair, _nearest_in_band(fit, free0, free1).T)
    return measure_support(matches)[0]


def _with_earlier(fit: Fit, earlier: Matches) -> Fit:
    """Append the first pass's unclaimed matches as outliers, and sort by the first index."""
    fit = fit[fit.inliers | fit.matches.consistent]
    taken = [np.isin(earlier.indices[:, i], fit.matches.indices[:, i]) for i in (0, 1)]
    joined = fit.with_outliers(earlier[~(taken[0] | taken[1])])
    return joined[np.argsort(joined.matches.indices[:, 0], kind="stable")]


def _nearest_in_band(fit: Fit, free0: ndarray, free1: ndarray) -> ndarray:
    """(2, M) indices of the free keypoints that are mutual nearest neighbours near the model."""
    queries, targets = (view.unit_descriptors for view in fit.pair.views)
    lines, points = _band(fit, free0, free1)
    to_device = partial(send, device=queries.device)
    targets, step = targets.to(queries.device), BLOCK if queries.is_cpu else chunk_rows(targets)
    found, column_best = [], np.full(len(targets), -np.inf)
    for rows, columns in _blocks(lines[0], points, step):
        chosen0, chosen1 = free0[rows], free1[columns]
        with autocast(queries.device):
            cosines = queries.index_select(0, to_device(torch.from_numpy(chosen0))) @ (
                targets.index_select(0, to_device(torch.from_numpy(chosen1))).T
            )
            places = to_device(torch.from_numpy(points[columns].T).float())
            for line in to_device(torch.from_numpy(lines[:, rows]).float()):
                # Outside the band, a cosine loses more than 1.
                cosines.sub_(torch.threshold_((line @ places).abs_(), 1, 0))
        summary = torch.cat([ops.argmax(cosines).float(), cosines.amax(1), cosines.amax(0)])
        nearest, best, of_columns = np.split(summary.cpu().numpy(), [len(rows), 2 * len(rows)])
        found.append((chosen0, chosen1[nearest.astype(int)], best))
        column_best[chosen1] = np.maximum(column_best[chosen1], of_columns)
    if not found:
        return np.zeros((2, 0), int)
    first, second, best = map(np.concatenate, zip(*found, strict=True))
    mutual = np.flatnonzero((best >= column_best[second]) & (best > MIN_COSINE))
    mutual = mutual[np.unique(second[mutual], return_index=True)[1]]  # one of equal ones
    return np.stack([first[mutual], second[mutual]])


def _blocks(lines: ndarray, points: ndarray, step: int) -> Iterator[tuple[ndarray, ndarray]]:
    """Groups of neighbouring lines, each with the points that any of their bands may hold.

    The lines all meet in the epipole, so a group fills the wedge between its first and its last.
    """
    usable = np.flatnonzero(np.abs(lines).max(1) < FAR)
    axes = np.linalg.eigh(lines[usable].T @ lines[usable])[1]
    angles = np.arctan2(*(lines[usable] @ axes[:, 1:]).T)
    order = np.argsort(angles % np.pi)
    signs = np.where((angles >= 0) & (angles < np.pi), 1, -1)
    for start in range(0, len(order), step):
        group = order[start : start + step]
        ends = group[[0, -1]]
        first, last = signs[ends, None] * lines[usable[ends]] @ points.T
        near = (first * last <= 0) | (np.minimum(np.abs(first), np.abs(last)) <= 1)
        if near.any():
            yield usable[group], np.flatnonzero(near)


def _band(fit: Fit, free0: ndarray, free1: ndarray) -> tuple[ndarray, ndarray]:
    """(L, N0, 3) lines and (N1, 3) points. A candidate has a product within ±1 with each line."""
    pair, (first, second) = fit.pair, fit.pair.views
    assert fit.matrix is not None
    points0, points1 = (
        first.undistorted(first.keypoints[free0]),
        second.undistorted(second.keypoints[free1]),
    )
    if pair.estimator.model == "homography":  # a horizontal and a vertical line
        x, y = transfer(fit.matrix, points0).T
        lines = np.stack([np.outer(x**0, [1, 0, 0]), np.outer(y**0, [0, 1, 0])]).astype(float)
        lines[0, :, 2], lines[1, :, 2] = -x, -y
    else:
        lines = (homogeneous(points0) @ pair.estimator.in_pixels(fit.matrix).T)[None]
        lines /= np.linalg.norm(lines[..., :2], axis=2, keepdims=True).clip(1e-30)
    lines /= max(BAND * second.pixel, pair.estimator.threshold)
    return np.nan_to_num(lines, nan=FAR).clip(-FAR, FAR), np.nan_to_num(
        homogeneous(points1), nan=FAR
    )
