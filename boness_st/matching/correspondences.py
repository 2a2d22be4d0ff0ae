"""The record that each stage of matching takes and returns."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy import ndarray

from ..geometry.estimators import Estimator, Model
from ..geometry.points import coverage
from ..geometry.result import Kind
from .options import THRESHOLDS, MatchOptions
from .view import View

MIN_SUPPORT = 3
"""A match is locally consistent if this many neighbours agree with its affine map."""
STRONG_SUPPORT = 5
"""Only matches with this support count in geometric verification."""
KEYPOINT_DEVIATION = 0.6
"""The standard deviation of a match that is not aligned, in pixels."""
MIN_ITERATIONS = 500
MIN_FILTERED_ITERATIONS = 100
"""Filtered matches are mostly inliers, so RANSAC may stop sooner."""
COLUMNS = "indices points0 points1 covariances affines support selected inliers aligned".split()


@dataclass(frozen=True, eq=False)
class ViewPair:
    """What stays the same through all stages."""

    first: View
    second: View
    options: MatchOptions
    cameras: ndarray | None = None  # (2, 3, 3)

    @property
    def views(self) -> tuple[View, View]:
        return self.first, self.second

    @property
    def has_pixels(self) -> bool:
        return bool(self.first.raster and self.second.raster)

    @property
    def aligns(self) -> bool:
        return self.options.align and self.has_pixels

    @cached_property
    def estimator(self) -> Estimator:
        """For the model that was asked for."""
        default = self.estimator_for(self.options.model)
        return replace(default, threshold=self.options.threshold or default.threshold)

    def estimator_for(self, model: Model) -> Estimator:
        """With the model's default threshold, which is in pixels of the working copies."""
        options = self.options
        if model == "homography":  # its error is measured in the second image
            threshold = max(THRESHOLDS[model] * self.second.pixel, options.threshold or 0)
        else:
            threshold = THRESHOLDS[model] * min(self.first.pixel, self.second.pixel)
        iterations = MIN_FILTERED_ITERATIONS if options.filter else MIN_ITERATIONS
        return Estimator(
            model,
            threshold,
            options.estimator,
            iterations,
            options.max_iterations,
            options.seed,
            self.cameras,
        )


@dataclass(frozen=True, eq=False)
class Correspondences:
    """M matches, and what the stages have found so far. Points are in the working copies."""

    pair: ViewPair
    indices: ndarray  # (M, 2) into the views' keypoints; -1 for a point that was only tracked
    points0: ndarray  # (M, 2)
    points1: ndarray
    covariances: ndarray  # (M, 2, 2) of `points1`
    affines: ndarray  # (M, 2, 2) local maps, from offsets in the first view to the second
    support: ndarray  # (M,) how many neighbouring matches agree with that map
    selected: ndarray  # (M,) bool: RANSAC's input
    inliers: ndarray  # (M,) bool
    aligned: ndarray  # (M,) bool: the patches agree
    matrix: ndarray | None = None  # between the images, and not the working copies
    kind: Kind = "general"
    reason: str | None = None  # takes the place of the kind's usual sentence
    pure_rotation: ndarray | None = (
        None  # takes the place of an essential matrix without a baseline
    )

    @classmethod
    def of(cls, pair: ViewPair, indices: ndarray) -> "Correspondences":
        """Matches between keypoints, before any stage. Those off a mask or a lens are left out."""
        points0, points1 = pair.first.keypoints[indices[:, 0]], pair.second.keypoints[indices[:, 1]]
        allowed = pair.first.allows(points0) & pair.second.allows(points1)
        count = allowed.sum()
        return cls(
            pair,
            indices[allowed],
            points0[allowed],
            points1[allowed],
            covariances=np.tile(KEYPOINT_DEVIATION**2 * np.eye(2), (count, 1, 1)),
            affines=np.zeros((count, 2, 2), np.float32),
            support=np.zeros(count, int),
            selected=np.ones(count, bool),
            inliers=np.zeros(count, bool),
            aligned=np.zeros(count, bool),
        )

    def __getitem__(self, which: ndarray) -> "Correspondences":
        return replace(self, **{name: getattr(self, name)[which] for name in COLUMNS})

    def extended(self, more: "Correspondences") -> "Correspondences":
        """With further matches after its own."""
        columns: dict[str, Any] = {
            n: np.concatenate([getattr(self, n), getattr(more, n)]) for n in COLUMNS
        }
        return replace(self, **columns)

    def unmatched(self, image: int) -> ndarray:
        """The indices of the keypoints of view 0 or 1 that are in no inlier."""
        free = np.ones(len(self.pair.views[image].keypoints) + 1, bool)  # the last is for -1
        free[self.indices[self.inliers, image]] = False
        return np.flatnonzero(free[:-1])

    @cached_property
    def model_points(self) -> ndarray:
        """(2, M, 2): both points of each match, in the coordinates that `matrix` relates."""
        views = (self.pair.first, self.points0), (self.pair.second, self.points1)
        return np.stack([view.undistorted(points) for view, points in views])

    @property
    def consistent(self) -> ndarray:
        return self.support >= MIN_SUPPORT

    @property
    def strongly_consistent(self) -> ndarray:
        return self.support >= STRONG_SUPPORT

    @cached_property
    def coverage(self) -> int:
        """The number of cells that strongly consistent inliers cover."""
        counted = self.strongly_consistent & self.inliers
        return coverage(self.points0[counted], self.points1[counted])

    def with_model(
        self, matrix: ndarray | None, eligible: ndarray | bool = True
    ) -> "Correspondences":
        """With this matrix, and its inliers among the `eligible` matches, if there are enough."""
        estimator = self.pair.estimator
        if matrix is not None:
            errors = estimator.residuals(matrix, *self.model_points)
            inliers = eligible & (errors < estimator.threshold)
            if inliers.sum() > estimator.minimal_sample:
                return replace(self, matrix=matrix, inliers=inliers)
        return replace(self, matrix=None, inliers=np.zeros_like(self.inliers))
