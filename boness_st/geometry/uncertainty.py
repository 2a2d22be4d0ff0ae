"""What a fitted posterior tells of its own error: a deviation, and tests of its assumptions."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .posterior import POSE, Hypothesis, Posterior
from .priors import FOCAL, LENS, Prior

GRID = 4
"""Matches are left out by the cells of a grid with this many quantiles of x and of y."""
EPSILON = 1e-6
ROLLING_SHUTTER = 0.03
"""The width of the prior on a camera's turn from the middle row to the last, in radians."""
FREE_FOCAL = 0.5, 0.1
"""The widths on the mean log focal length and on half the difference, if they may be wrong."""
MIN_LENS_EVIDENCE = 4
"""A lens shows if its coefficients lie this many squared standard deviations from zero."""


def pose_deviation(posterior: Posterior, hypothesis: Hypothesis) -> float:
    """The pose's standard deviation in its least certain direction, in degrees.

    It is the largest that the posterior has without one cell, as a few matches may be wrong.
    """
    hessian, _, _, jacobian, weights = posterior.linearised(hypothesis)
    column, row = posterior.points[0].argsort(1).argsort(1) * GRID // len(posterior)
    in_cell = row * GRID + column == np.arange(GRID**2)[:, None]
    covariances = np.linalg.inv(hessian - (in_cell[:, None] * (jacobian * weights)) @ jacobian.T)
    to_pose = _pose_of_matrix(posterior.prior, hypothesis)
    variance = np.abs(np.linalg.eigvalsh(to_pose @ covariances @ to_pose.T)).max()
    return float(np.degrees(np.sqrt(variance)).clip(0.01, 99))


def _pose_of_matrix(prior: Prior, hypothesis: Hypothesis) -> ndarray:
    """(5, 13): how a step moves the pose that fixed cameras read from the fundamental matrix.

    In a deep scene, another focal length comes with another pose, and the matrix stays as it is.
    In a flat one, the matrix follows the focal length, and is as uncertain as that.
    """
    essential, cameras = hypothesis.essential, hypothesis.cameras
    moved = prior.inverses(cameras + EPSILON * np.eye(8)) @ np.linalg.inv(prior.inverses(cameras))
    by_cameras = (moved[:, 1].swapaxes(1, 2) @ essential @ moved[:, 0] - essential) / EPSILON
    by_pose_and_scale = np.vstack([hypothesis.essential_slopes, essential.ravel()])
    steps = np.linalg.lstsq(by_pose_and_scale.T, by_cameras.reshape(8, 9).T, rcond=None)[0]
    return np.hstack([np.eye(POSE), steps[:POSE]])


class Misfit(NamedTuple):
    """How far the cost would fall if the model had more parameters."""

    focal_lengths: float  # with free focal lengths
    both: float  # with those and a rolling shutter


def misfit(posterior: Posterior, hypothesis: Hypothesis) -> Misfit:
    """Rao's score test, which needs no second fit."""
    hessian, gradient, errors, jacobian, weights = posterior.linearised(hypothesis)
    terms = posterior.epipolar(hypothesis)
    rows = posterior.points[:, 1:]
    scales = terms.slopes * posterior.deviations
    by_turns = np.cross(terms.rays, terms.lines, axis=1) * rows / scales
    extra = np.vstack([jacobian[POSE + FOCAL :: 4], *by_turns])
    precisions = np.array([*FREE_FOCAL, *[ROLLING_SHUTTER] * 6]) ** -2
    across = (jacobian * weights) @ extra.T
    own = (extra * weights) @ extra.T + np.diag(precisions)
    hessian = np.block([[hessian, across], [across.T, own]])
    gradient = np.concatenate([gradient, extra @ (weights * errors)])

    def gain(count: int) -> float:
        step = np.linalg.solve(hessian[:count, :count], gradient[:count])
        return float(gradient[:count] @ step / 2)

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
