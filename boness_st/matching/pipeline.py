"""From two views to their geometry: match, filter, align, fit, readmit, refine, judge."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from . import verdict
from .alignment import Alignment, align, smooth_gray
from .filter import Agreement, local_agreement, nearest, unrivalled
from .geometry import (
    Intrinsics,
    TwoViewGeometry,
    checked_cameras,
    estimate,
    fit,
    no_geometry,
    residuals,
    with_matrix,
)
from .matches import mutual_matches
from .options import THRESHOLDS, MatchOptions
from .projective import cross_matrix, transfer
from .refinement import refine
from .views import View

FILTERED_ITERATIONS = 100
"""Filtered matches are mostly right, so RANSAC may stop as early as this."""
FIRST_FIT = 700
"""A fit that is refined afterwards, or only judged, needs no more matches than this."""
READMITTED = 4
"""Matches are taken back within this multiple of the threshold."""


class Solution(NamedTuple):
    """A pair's geometry, with what the search and the collections go by."""

    geometry: TwoViewGeometry
    similarities: ndarray  # (M,) of the matches' descriptors
    kept: ndarray  # (M,) what the filter kept
    evidence: int = 0  # `verdict.evidence` of the inliers that their neighbours bear out
    affines: ndarray = np.empty((0, 2, 2))  # of those inliers, between the views' frames


def solve(
    first: View, second: View, options: MatchOptions, intrinsics: Intrinsics | None = None
) -> Solution:
    """Match two views. The result is in the images' own coordinates."""
    found = mutual_matches(first.descriptors, second.descriptors, options.ratio)
    matches, similarities = (tensor.cpu().numpy() for tensor in found)
    points = first.keypoints[matches[:, 0]], second.keypoints[matches[:, 1]]
    pair = Pair(first, second, *points, options, intrinsics)
    solution = pair.solve(similarities)
    return solution._replace(geometry=replace(solution.geometry, matches=matches))


class Pair:
    """Matches in the views' frames, where they are filtered and aligned.

    Models are fitted to `points0` and `points1`, the same matches in the images' own coordinates.
    """

    def __init__(
        self,
        first: View,
        second: View,
        framed0: ndarray,
        framed1: ndarray,
        options: MatchOptions,
        intrinsics: Intrinsics | None,
    ) -> None:
        self.first, self.second, self.framed0, self.framed1 = first, second, framed0, framed1
        self.points0, self.points1 = (
            transfer(first.to_own, framed0),
            transfer(second.to_own, framed1),
        )
        self.cameras: Any = None
        if intrinsics is not None or options.model == "essential":
            extents = [
                np.max(v.size or np.abs(v.keypoints) * v.pixel, initial=0) for v in (first, second)
            ]
            self.cameras = checked_cameras(intrinsics, extents)
        # Default thresholds are in the frames' pixels. A homography's is in the second image.
        self.plane_limit = THRESHOLDS["homography"] * second.pixel
        if options.threshold:
            self.plane_limit = max(self.plane_limit, options.threshold)
        epipolar = "fundamental" if options.model == "homography" else options.model
        limit = THRESHOLDS[epipolar] * min(first.pixel, second.pixel)
        self.epipolar = replace(options, model=epipolar, threshold=limit)
        self.planar = replace(options, model="homography", threshold=self.plane_limit)
        default = self.planar if options.model == "homography" else self.epipolar
        self.options = default if options.threshold is None else options

    def solve(self, similarities: ndarray) -> Solution:
        options, everything = self.options, np.ones(len(similarities), bool)
        aligning = options.align and self.first.raster and self.second.raster
        if not (options.filter or aligning or options.readmit or options.verdict or options.search):
            plain = estimate(self.points0, self.points1, options, self.cameras)
            return Solution(plain, similarities, everything)

        agreement = local_agreement(self.framed0, self.framed1)
        kept = agreement.kept if options.filter else everything
        trusted = unrivalled(self.framed0, self.framed1, agreement) if options.filter else kept
        measured = self._align(agreement) if aligning else Alignment.skipped(self.framed1)
        self.points1 = transfer(self.second.to_own, measured.points)
        # A lone match whose patches do not align is most likely wrong.
        credible = kept | measured.aligned if aligning else everything

        geometry = self._fit(options, trusted, credible, measured.covariances)
        if options.verdict:
            geometry = self._judge(geometry, agreement.firm & trusted)
        witnesses = agreement.firm & geometry.inliers
        evidence = verdict.evidence(self.framed0[witnesses], self.framed1[witnesses])
        if options.verdict and evidence < verdict.least_evidence(self.first, self.second):
            why = "agree, so the images seem to show different things"
            geometry = no_geometry(options.model, self.points0, self.points1, why)
        return Solution(geometry, similarities, kept, evidence, agreement.affines[witnesses])

    def _align(self, agreement: Agreement) -> Alignment:
        """A lone match starts from the affine map of the nearest one that is not."""
        kept, rasters = agreement.kept, (self.first.raster, self.second.raster)
        if not kept.any():
            return Alignment.skipped(self.framed1)
        affines = agreement.affines[kept][nearest(self.framed0[kept], self.framed0, 1)[:, 0]]
        gray0, gray1 = (smooth_gray(raster) for raster in rasters if raster)
        return align(gray0, gray1, self.framed0, self.framed1, affines)

    def _fit(
        self, options: MatchOptions, trusted: ndarray, credible: ndarray, covariances: ndarray
    ) -> TwoViewGeometry:
        points, model = (self.points0, self.points1), options.model
        most = FIRST_FIT if options.readmit else None
        matrix, admitted = self._ransac(options, trusted, most), trusted
        if options.readmit and matrix is not None:
            errors = residuals(matrix, *points, model, self.cameras)
            admitted = trusted | (credible & (errors < READMITTED * options.inlier_threshold))
            if model == "homography":
                matrix = self._ransac(options, admitted)
            else:
                turn = self.second.to_own[:2, :2]
                first, second = (own[admitted] for own in points)
                cameras = self.cameras if model == "essential" else None
                matrix = refine(
                    matrix, first, second, turn @ covariances[admitted] @ turn.T, cameras
                )
        return with_matrix(matrix, *points, options, self.cameras, admitted)

    def _ransac(
        self, options: MatchOptions, which: ndarray, most: int | None = None
    ) -> ndarray | None:
        """Fit to some matches. Of more than `most`, an even sample stands for all."""
        some = np.flatnonzero(which)
        some = some[:: len(some) // most + 1] if most else some
        least = [FILTERED_ITERATIONS] if options.filter else []
        return fit(self.points0[some], self.points1[some], options, self.cameras, *least)

    def _judge(self, geometry: TwoViewGeometry, witnesses: ndarray) -> TwoViewGeometry:
        """Whether a homography explains the `witnesses` as well as an epipolar model does."""
        points = self.points0, self.points1
        if geometry.model == "homography":
            homography, matrix = geometry.matrix, self._ransac(self.epipolar, witnesses, FIRST_FIT)
            epipolar = with_matrix(matrix, *points, self.epipolar, self.cameras)
        else:
            # If nearly all matches fit a homography, few samples find it.
            homography = self._ransac(
                replace(self.planar, max_iterations=20), witnesses, FIRST_FIT // 2
            )
            epipolar = geometry
        # Exact matches of a plane can leave an estimator without any epipolar model.
        witnesses = witnesses if epipolar.matrix is None else witnesses & epipolar.inliers
        seen = self.points0[witnesses], self.points1[witnesses]
        if homography is None or not witnesses.any():
            return geometry
        if not verdict.explains(homography, *seen, self.plane_limit):
            return geometry
        if geometry.matrix is None:
            geometry = with_matrix(
                self._any_epipolar(homography), *points, self.options, self.cameras
            )
        sizes = self.first.size, self.second.size
        return verdict.as_degenerate(
            geometry, homography, witnesses, self.plane_limit, self.cameras, sizes
        )

    def _any_epipolar(self, homography: ndarray) -> ndarray:
        """One of the many matrices that agree with a homography."""
        fundamental = cross_matrix(np.array([1.0, 0, 0])) @ homography
        if self.options.model == "essential":
            return np.asarray(self.cameras[1].T @ fundamental @ self.cameras[0])
        return np.asarray(fundamental)
