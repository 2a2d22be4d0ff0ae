"""Two views with the options and the cameras: what stays the same through all stages."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy import ndarray

from ..geometry.cameras import Calibration
from ..geometry.estimators import WARPS, Estimator, Model
from ..geometry.priors import Prior
from .options import THRESHOLDS, MatchOptions
from .view import View

MIN_ITERATIONS = 500
MIN_FILTERED_ITERATIONS = 100
"""Filtered matches are mostly inliers, so RANSAC may stop sooner."""


@dataclass(frozen=True, eq=False)
class ViewPair:
    first: View
    second: View
    options: MatchOptions
    intrinsics: ndarray | None = None  # (2, 3, 3), as the user gave them

    @classmethod
    def of(
        cls, first: View, second: View, options: MatchOptions, calibration: Calibration
    ) -> "ViewPair":
        """Pair two views, and check the calibration against them."""
        sizes = [first.extent, second.extent]
        has_exif = first.focal_length and second.focal_length
        required = options.model == "essential" and not has_exif
        intrinsics = calibration.cameras(sizes, required=required)
        lens0, lens1 = calibration.lenses(sizes)
        return cls(first.with_lens(lens0), second.with_lens(lens1), options, intrinsics)

    def with_views(self, first: View, second: View) -> "ViewPair":
        """Other views of the same images."""
        first, second = first.with_lens(self.first.lens), second.with_lens(self.second.lens)
        return replace(self, first=first, second=second)

    @property
    def views(self) -> tuple[View, View]:
        return self.first, self.second

    @property
    def aligns(self) -> bool:
        return bool(self.options.align and self.first.gray and self.second.gray)

    @property
    def min_coverage(self) -> float:
        """More than chance gives: 12 cells with 2,048 keypoints, and fewer with fewer."""
        keypoints = min(len(view.keypoints) for view in self.views)
        return min(max(12 * math.sqrt(keypoints / 2048), 6), 24)

    @cached_property
    def blind_prior(self) -> Prior:
        """The prior on the cameras by the images' sizes alone."""
        # A threshold that the user has raised says how noisy the matches may be.
        raised = (self.options.threshold or 0) / THRESHOLDS[self.options.model]
        pixel_sides = [max(view.pixel, raised) for view in self.views]
        prior = Prior.unknown([view.extent for view in self.views], pixel_sides)
        return prior.without_lenses() if self.first.lens or self.second.lens else prior

    @cached_property
    def prior(self) -> Prior:
        """The prior on the cameras, with the intrinsics or else with EXIF's focal lengths."""
        if self.intrinsics is not None:
            return self.blind_prior.with_intrinsics(self.intrinsics)
        if self.first.focal_length and self.second.focal_length:
            over_diagonals = np.array([self.first.focal_length, self.second.focal_length])
            return self.blind_prior.with_focal_lengths(2 * self.blind_prior.radii * over_diagonals)
        return self.blind_prior

    @cached_property
    def cameras(self) -> ndarray | None:
        """(2, 3, 3): the intrinsics, or those that EXIF suggests."""
        if self.intrinsics is None and self.prior.knows_focal_lengths:
            return self.prior.intrinsics(self.prior.mean)
        return self.intrinsics

    @cached_property
    def estimator(self) -> Estimator:
        """The estimator of the model that was asked for."""
        default = self.estimator_for(self.options.model)
        return replace(default, threshold=self.options.threshold or default.threshold)

    def estimator_for(self, model: Model) -> Estimator:
        """An estimator with the model's default threshold, in pixels of the working copies."""
        options = self.options
        if model in WARPS:  # their error is measured in the second image
            threshold = max(THRESHOLDS[model] * self.second.pixel, options.threshold or 0)
        else:
            threshold = THRESHOLDS[model] * min(self.first.pixel, self.second.pixel)
        iterations = MIN_FILTERED_ITERATIONS if options.filter else MIN_ITERATIONS
        ransac = options.estimator, iterations, options.max_iterations, options.seed
        return Estimator(model, threshold, *ransac, self.cameras)
