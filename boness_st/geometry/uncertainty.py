"""What a fitted posterior tells of its own error: deviations, and tests of its assumptions."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .posterior import POSE, Hypothesis, Posterior
from .priors import FOCAL, LENS

GRID = 4
"""The jackknife leaves out each cell of a grid with this many quantiles of x and of y."""
ROLLING_SHUTTER = 0.03
"""The width of the prior on a camera's turn from the middle row to the last, in radians."""
FREE_FOCAL = 0.5, 0.1
"""The widths on the mean log focal length and on half the difference, if they may be wrong."""
MIN_LENS_EVIDENCE = 4
"""A lens shows if its coefficients lie this many squared standard deviations from zero."""


class Deviations(NamedTuple):
    """Standard deviations of a pose in its least certain direction, in degrees."""

    jackknife: float  # from how the pose changes without each cell
    posterior: float  # the largest that the posterior has without one cell


def pose_deviations(posterior: Posterior, hypothesis: Hypothesis) -> Deviations:
    """An unknown focal length is held fixed: it moves the pose, but hardly the matrix."""
    hessian, _, errors, jacobian, weights = posterior.linearised(hypothesis)
    if not posterior.prior.knows_focal_lengths:
        free = np.arange(len(hessian)) != POSE + FOCAL
        hessian, jacobian = hessian[np.ix_(free, free)], jacobian[free]
    column, row = posterior.points[0].argsort(1).argsort(1) * GRID // len(posterior)
    in_cell = row * GRID + column == np.arange(GRID**2)[:, None]
    weighted = jacobian * weights
    covariances = np.linalg.inv(hessian - (in_cell[:, None] * weighted) @ jacobian.T)
    gradients = in_cell @ (weighted * errors).T
    steps = np.einsum("cij,cj->ci", covariances, gradients - gradients.mean(0))
    jackknife = _largest_deviation(steps.T @ steps)
    return Deviations(jackknife, _largest_deviation(covariances))


def _largest_deviation(covariances: ndarray) -> float:
    variance = np.abs(np.linalg.eigvalsh(covariances[..., :POSE, :POSE])).max()
    return float(np.degrees(np.sqrt(variance)).clip(0.01, 99))


class Misfit(NamedTuple):
    """How far the cost would fall if the model had more parameters."""

    focal_lengths: float  # with free focal lengths
    both: float  # with those and a rolling shutter


def misfit(posterior: Posterior, hypothesis: Hypothesis) -> Misfit:
    """Rao's score test, which needs no second fit."""
    hessian, gradient, errors, jacobian, weights = posterior.linearised(hypothesis)
    terms = posterior.epipolar(hypothesis)
    rows = posterior.points[:, 1:]
    by_turns = (
        np.cross(terms.rays, terms.lines, axis=1) * rows / (terms.slopes * posterior.deviations)
    )
    extra = np.vstack([jacobian[POSE + FOCAL :: 4], *by_turns])
    precisions = np.array([*FREE_FOCAL, *[ROLLING_SHUTTER] * 6]) ** -2
    across = (jacobian * weights) @ extra.T
    own = (extra * weights) @ extra.T + np.diag(precisions)
    hessian = np.block([[hessian, across], [across.T, own]])
    gradient = np.concatenate([gradient, extra @ (weights * errors)])

    def gain(count: int) -> float:
        return float(
            gradient[:count] @ np.linalg.solve(hessian[:count, :count], gradient[:count]) / 2
        )

    return Misfit(gain(len(jacobian) + len(FREE_FOCAL)), gain(len(gradient)))


def without_needless_lenses(posterior: Posterior, hypothesis: Hypothesis) -> Hypothesis:
    """The best fit of pinhole cameras, unless a lens shows by Wald's test."""
    places = POSE + LENS + np.array([0, 4])
    covariance = np.linalg.inv(posterior.linearised(hypothesis).hessian)
    coefficients = hypothesis.cameras[LENS::4]
    pull = np.linalg.solve(covariance[np.ix_(places, places)], coefficients)
    if coefficients @ pull > MIN_LENS_EVIDENCE:
        return hypothesis
    pinholes = replace(posterior, prior=posterior.prior.without_lenses())
    fitted = pinholes.refined(hypothesis.moved(-covariance[:, places] @ pull), steps=2)
    return replace(fitted, cameras=np.where(np.arange(8) % 4 == LENS, 0, fitted.cameras))
