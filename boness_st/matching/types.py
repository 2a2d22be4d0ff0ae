"""What the stages pass on: a pair of views, its matches, a fit to them, and the verdict."""

from dataclasses import dataclass, replace
from enum import Flag, auto
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from numpy import ndarray

from ..geometry.cameras import Calibration
from ..geometry.degeneracy import centred_camera
from ..geometry.estimators import Estimator, Model
from ..geometry.projective import coverage
from .options import THRESHOLDS, MatchOptions
from .view import View

Kind = Literal["general", "planar", "rotation", "none"]

MIN_SUPPORT = 3
"""A match is locally consistent if this many neighbours agree with its affine map."""
STRONG_SUPPORT = 5
"""Only matches with this support count in geometric verification."""
KEYPOINT_DEVIATION = 0.6
"""The standard deviation of a match that is not aligned, in pixels."""
MIN_ITERATIONS = 500
MIN_FILTERED_ITERATIONS = 100
"""Filtered matches are mostly inliers, so RANSAC may stop sooner."""
COLUMNS = "indices points0 points1 covariances affines support aligned overlay".split()


@dataclass(frozen=True, eq=False)
class ViewPair:
    """What stays the same through all stages."""

    first: View
    second: View
    options: MatchOptions
    cameras: ndarray | None = None  # (2, 3, 3)

    @classmethod
    def of(
        cls, first: View, second: View, options: MatchOptions, calibration: Calibration
    ) -> "ViewPair":
        """Pair two views, and check the calibration against them."""
        sizes = [first.extent, second.extent]
        cameras = calibration.cameras(sizes, required=options.model == "essential")
        lens0, lens1 = calibration.lenses(sizes)
        return cls(first.with_lens(lens0), second.with_lens(lens1), options, cameras)

    def with_views(self, first: View, second: View) -> "ViewPair":
        """Other views of the same images."""
        first, second = first.with_lens(self.first.lens), second.with_lens(self.second.lens)
        return replace(self, first=first, second=second)

    @property
    def views(self) -> tuple[View, View]:
        return self.first, self.second

    @property
    def aligns(self) -> bool:
        return bool(self.options.align and self.first.raster and self.second.raster)

    @property
    def assumed_cameras(self) -> ndarray:
        """The cameras; if they are unknown, centred ones with a typical focal length."""
        typical = [centred_camera(view.extent, max(view.extent)) for view in self.views]
        return np.array(typical) if self.cameras is None else self.cameras

    @cached_property
    def estimator(self) -> Estimator:
        """The estimator of the model that was asked for."""
        default = self.estimator_for(self.options.model)
        return replace(default, threshold=self.options.threshold or default.threshold)

    def estimator_for(self, model: Model) -> Estimator:
        """An estimator with the model's default threshold, in pixels of the working copies."""
        options = self.options
        if model == "homography":  # its error is measured in the second image
            threshold = max(THRESHOLDS[model] * self.second.pixel, options.threshold or 0)
        else:
            threshold = THRESHOLDS[model] * min(self.first.pixel, self.second.pixel)
        iterations = MIN_FILTERED_ITERATIONS if options.filter else MIN_ITERATIONS
        ransac = options.estimator, iterations, options.max_iterations, options.seed
        return Estimator(model, threshold, *ransac, self.cameras)


@dataclass(frozen=True, eq=False)
class Matches:
    """M matches between two views. Points are in the working copies."""

    pair: ViewPair
    indices: ndarray  # (M, 2) into the views' keypoints; -1 for a match that only serves the fit
    points0: ndarray  # (M, 2)
    points1: ndarray
    covariances: ndarray  # (M, 2, 2) of `points1`
    affines: ndarray  # (M, 2, 2) local maps, from offsets in the first view to the second
    support: ndarray  # (M,) how many neighbouring matches agree with that map
    aligned: ndarray  # (M,) bool: the patches agree
    overlay: ndarray  # (M,) bool: on a date stamp or the like

    @classmethod
    def of(cls, pair: ViewPair, indices: ndarray) -> "Matches":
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
            aligned=np.zeros(count, bool),
            overlay=np.zeros(count, bool),
        )

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, which: ndarray) -> "Matches":
        return Matches(self.pair, *(getattr(self, name)[which] for name in COLUMNS))

    def __add__(self, more: "Matches") -> "Matches":
        columns = (np.concatenate([getattr(self, name), getattr(more, name)]) for name in COLUMNS)
        return Matches(self.pair, *columns)

    def unmatched(self, image: int) -> ndarray:
        """The indices of the keypoints of view 0 or 1 that are allowed, and in no match."""
        view = self.pair.views[image]
        free = np.append(view.allows(view.keypoints), False)  # the last is for -1
        free[self.indices[:, image]] = False
        return np.flatnonzero(free)

    @cached_property
    def model_points(self) -> ndarray:
        """(2, M, 2): both points of each match, in the coordinates that a model relates."""
        views = (self.pair.first, self.points0), (self.pair.second, self.points1)
        return np.stack([view.undistorted(points) for view, points in views])

    @property
    def consistent(self) -> ndarray:
        return self.support >= MIN_SUPPORT

    @property
    def strongly_consistent(self) -> ndarray:
        return self.support >= STRONG_SUPPORT

    @cached_property
    def strong(self) -> "Matches":
        return self[self.strongly_consistent]

    @cached_property
    def coverage(self) -> int:
        """The number of cells that the matches cover."""
        return coverage(self.points0, self.points1)


@dataclass(frozen=True, eq=False)
class Fit:
    """A model of some matches. Without a matrix, there are no inliers."""

    matches: Matches
    selected: ndarray  # (M,) bool: those that the model was fitted to
    matrix: ndarray | None  # between the images, and not the working copies
    inliers: ndarray  # (M,) bool

    @classmethod
    def of(
        cls, matches: Matches, selected: ndarray, matrix: ndarray | None, eligible: ndarray
    ) -> "Fit":
        """Find a matrix's inliers among the `eligible` matches. With too few, drop the matrix."""
        estimator = matches.pair.estimator
        if matrix is not None:
            errors = estimator.residuals(matrix, *matches.model_points)
            inliers = eligible & (errors < estimator.threshold)
            if inliers.sum() > estimator.minimal_sample:
                return cls(matches, selected, matrix, inliers)
        return cls(matches, selected, None, np.zeros(len(matches), bool))

    @property
    def pair(self) -> ViewPair:
        return self.matches.pair

    def __getitem__(self, which: ndarray) -> "Fit":
        return Fit(self.matches[which], self.selected[which], self.matrix, self.inliers[which])

    @cached_property
    def evidence(self) -> Matches:
        """The strongly consistent inliers, which chance hardly gives."""
        return self.matches[self.inliers & self.matches.strongly_consistent]


class Finding(Flag):
    """What a user should know beside the kind. `report` has a sentence for each."""

    NOTHING = 0
    ONLY_OVERLAY = auto()
    FOLLOWS_STATIC_PART = auto()
    FOLLOWS_MOVING_PART = auto()
    FEW_MATCHES = auto()
    ILL_CONDITIONED = auto()
    POOR_FIT = auto()
    WRONG_INTRINSICS = auto()
    TINY = auto()


class Verdict(NamedTuple):
    kind: Kind = "general"
    findings: Finding = Finding.NOTHING
    rotation: ndarray | None = None  # takes the place of an essential matrix without a baseline
    contested: bool = False  # a weak pair whose matches contradict each other

    def noting(self, finding: Finding) -> "Verdict":
        return self._replace(findings=self.findings | finding)
