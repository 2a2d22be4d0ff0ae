"""Fit the model to the selected matches: the posterior for a pose, and RANSAC for the rest."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ..geometry.estimators import WARPS, Estimator
from ..geometry.posterior import Hypothesis, Posterior, lenses
from ..geometry.priors import Prior
from ..geometry.projective import decompose, rays, to_fundamental
from ..geometry.refinement import refine_warp
from ..geometry.starts import solve
from ..geometry.uncertainty import without_needless_lenses
from .matches import Matches
from .pair import ViewPair

FITTED, READMITTED = 400, 300
"""So many selected matches are fitted, and so many others join them. More make no pose better."""
MIN_ALIGNED = 20
MAX_RANSAC_MATCHES = 700
READMIT_PIXELS = 3
"""A match that the filter rejected joins the fit of a pose within this distance."""
READMIT_THRESHOLDS = 4
"""For a warp, within this multiple of the inlier threshold."""
CONFIRM_PIXELS = 1.5
MIN_BACKGROUND_SHARE = 0.8
"""An overlay is the scene's far background if this share of it lies near the model."""


class Pose(NamedTuple):
    """X₁ = rotation · X₀ + translation, for these (2, 3, 3) cameras."""

    rotation: ndarray
    translation: ndarray
    intrinsics: ndarray


class Maximum(NamedTuple):
    """The posterior's maximum, with what the verdict needs to know of how it was found."""

    posterior: Posterior
    hypothesis: Hypothesis
    lead: float  # in cost, over the best different pose
    tested: int  # the number of aligned matches that the first fit never saw
    confirmed: int  # how many of those it explains


@dataclass(frozen=True, eq=False)
class Fit:
    """A model of some matches. Without a matrix, there are no inliers."""

    matches: Matches
    selected: ndarray  # (M,) bool: those that the filter chose
    eligible: ndarray  # (M,) bool: those that may be inliers
    matrix: ndarray | None = None  # relates `points`: a warp, or a fundamental matrix
    lenses: tuple[float, float] = (0, 0)  # that the fit found, as `Prior.undistort` takes them
    pose: Pose | None = None
    maximum: Maximum | None = None

    @classmethod
    def empty(cls, matches: Matches, selected: ndarray) -> "Fit":
        return cls(matches, selected, selected)

    @property
    def pair(self) -> ViewPair:
        return self.matches.pair

    def without_lens(self, image: int, points: ndarray) -> ndarray:
        """(M, 2) points of image 0 or 1, without the distortion that the fit found."""
        lens = self.lenses[image]
        return self.pair.prior.undistort(image, points, lens) if lens else points

    @cached_property
    def points(self) -> ndarray:
        """(2, M, 2): both points of each match in the images, without any distortion."""
        return np.stack([self.without_lens(*each) for each in enumerate(self.matches.model_points)])

    @cached_property
    def errors(self) -> ndarray:
        """(M,) in pixels of the images."""
        if self.matrix is None:
            return np.full(len(self.matches), np.inf)
        return self.pair.estimator.residuals(self.matrix, *self.points)

    @cached_property
    def inliers(self) -> ndarray:
        return np.asarray(self.eligible & (self.errors < self.pair.estimator.threshold))

    @cached_property
    def coverage(self) -> int:
        """The cells with strongly consistent inliers, which chance hardly gives."""
        return self.matches.coverage(self.inliers)


def fit_model(matches: Matches, selected: ndarray) -> Fit:
    """The model that was asked for, as far as the options allow."""
    options, estimator = matches.pair.options, matches.pair.estimator
    fit = Fit.empty(matches, selected)
    if selected.sum() <= estimator.minimal_sample:
        return fit
    if options.model in WARPS:
        limit = MAX_RANSAC_MATCHES if options.readmit else None
        found = replace(fit, matrix=ransac(matches, estimator, selected, limit))
        found = refit(found) if options.readmit else found
    else:
        found = _fit_posterior(fit) if options.readmit or options.verdict else _fit_plainly(fit)
    return found if found.inliers.sum() > estimator.minimal_sample else fit


def refit(fit: Fit) -> Fit:
    """Refine a model, with all the matches that lie near it."""
    if fit.matrix is None:
        return fit
    if fit.pair.options.model not in WARPS:
        return _refit_posterior(fit, fit.maximum) if fit.maximum else fit
    matches, estimator = fit.matches, fit.pair.estimator
    used, fitted = _readmitted(fit, fit.errors < READMIT_THRESHOLDS * estimator.threshold)
    fitted |= fit.selected
    (points0, points1), covariances = fit.points[:, fitted], matches.model_covariances[fitted]
    matrix = refine_warp(estimator.model, fit.matrix, points0, points1, covariances).matrix
    refined = replace(fit, eligible=used, matrix=matrix)
    return refined if refined.inliers.sum() > estimator.minimal_sample else fit


def ransac(
    matches: Matches, estimator: Estimator, which: ndarray, limit: int | None = None
) -> ndarray | None:
    """Fit to the matches of a mask. Of more than `limit`, an even sample is taken."""
    some = np.flatnonzero(which)
    some = some[:: len(some) // limit + 1] if limit else some
    return estimator.fit(matches.model_points[0, some], matches.model_points[1, some])


def posterior_of(matches: Matches, which: ndarray | slice, prior: Prior) -> Posterior:
    deviations = np.sqrt(matches.model_covariances[which].trace(0, 1, 2))
    return Posterior.of(matches.model_points[:, which], deviations, prior)


def _readmitted(fit: Fit, is_near: ndarray) -> tuple[ndarray, ndarray]:
    """The matches that may be inliers; and those unselected ones that may also serve the fit."""
    matches, pair = fit.matches, fit.pair
    if pair.aligns and pair.options.filter:  # an isolated match that does not align is wrong
        is_near = is_near & (matches.consistent | matches.aligned)
    overlay = matches.overlay & (matches.aligned | (not pair.aligns))
    is_background = is_near[overlay].sum() > MIN_BACKGROUND_SHARE * overlay.sum()
    return fit.selected | is_near, is_near & ~fit.selected & (is_background | ~matches.overlay)


def _fit_plainly(fit: Fit) -> Fit:
    """The paper's protocol: RANSAC alone."""
    estimator, cameras = fit.pair.estimator, fit.pair.cameras
    matrix = ransac(fit.matches, estimator, fit.selected)
    if matrix is None or cameras is None:
        return replace(fit, matrix=matrix)
    is_essential = estimator.model == "essential"
    fit = replace(fit, matrix=to_fundamental(matrix, cameras) if is_essential else matrix)
    essential = matrix if is_essential else cameras[1].T @ matrix @ cameras[0]
    pose = decompose(essential, *map(rays, fit.points[:, fit.inliers], cameras))
    return replace(fit, pose=Pose(*pose, cameras))


def _fitted(fit: Fit) -> ndarray:
    """A spread of the selected matches; only of those that have aligned, if that leaves enough."""
    aligned = fit.selected & fit.matches.aligned
    return fit.matches.spread_out(aligned if aligned.sum() > MIN_ALIGNED else fit.selected, FITTED)


def _fit_posterior(fit: Fit) -> Fit:
    """Solve on a few selected matches. Those that the filter rejected then test the result."""
    matches, pair = fit.matches, fit.pair
    posterior = posterior_of(matches, _fitted(fit), pair.prior)
    solution = solve(posterior, pair.estimator)
    if solution is None:
        return fit
    unseen = matches.aligned & ~(fit.selected | matches.overlay | matches.guided)
    confirmed = _pixel_errors(matches, solution.hypothesis)[unseen] < CONFIRM_PIXELS
    maximum = Maximum(posterior, *solution, len(confirmed), int(confirmed.sum()))
    return _refit_posterior(fit, maximum)


def _refit_posterior(fit: Fit, maximum: Maximum) -> Fit:
    matches, prior, eligible = fit.matches, fit.pair.prior, fit.selected
    fitted = _fitted(fit)
    if fit.pair.options.readmit:
        is_near = _pixel_errors(matches, maximum.hypothesis) < READMIT_PIXELS
        eligible, readmitted = _readmitted(fit, is_near)
        fitted = fitted | matches.spread_out(readmitted, READMITTED)
    posterior = posterior_of(matches, fitted, prior)
    best = posterior.refined(maximum.hypothesis)
    maximum = maximum._replace(posterior=posterior, hypothesis=best)

    best = without_needless_lenses(posterior, best)
    lens0, lens1 = lenses(best.cameras).flat
    cameras = prior.intrinsics(best.cameras) if fit.pair.intrinsics is None else fit.pair.intrinsics
    behind, if_negated = posterior.behind(best)
    direction = -best.direction if if_negated < behind else best.direction
    pose = Pose(best.rotation, direction, cameras) if prior.knows_focal_lengths else None
    matrix = to_fundamental(best.essential, cameras)
    return Fit(matches, fit.selected, eligible, matrix, (lens0, lens1), pose, maximum)


def _pixel_errors(matches: Matches, hypothesis: Hypothesis) -> ndarray:
    """(M,) Sampson errors in the distorted working copies."""
    everything = Posterior.of(matches.model_points, np.ones(len(matches)), matches.pair.prior)
    return np.asarray(np.abs(everything.errors(hypothesis)))
