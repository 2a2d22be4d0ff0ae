"""How likely a fitted pose is to be right, and what speaks against it."""

import math
from typing import NamedTuple

import numpy as np

from ..geometry.cameras import is_plausible
from ..geometry.posterior import noise_of
from ..geometry.projective import transfer_errors
from ..geometry.starts import solve, total_cost
from ..geometry.uncertainty import misfit, pose_deviation
from .doubts import Doubt, Judgement, unless
from .fit import Fit, Maximum
from .overlays import main_homography


class Signs(NamedTuple):
    """The inputs of a logistic regression."""

    relief: float  # the logarithm of the share of inliers that lie off the main plane
    deviation: float  # the logarithm of the pose's
    noise: float  # the logarithm of the median error
    surprise: float  # how unusual the cameras are
    confirmed: float  # the share of unseen matches that the pose explains
    behind: float  # the root of the share of points behind a camera
    lead: float  # the logarithm of the lead over a different pose
    guided: float  # the root of the share of matches that an earlier model chose
    inliers: float  # the logarithm of the inliers' number over that of the consistent matches


WEIGHTS, BIAS = Signs(-0.69, 1.26, 1.23, 1.39, -3.09, 9.75, -0.18, 0.77, -2.04), -2.13
"""They give the log odds of a wrong pose. docs/results.md tells how they were fitted."""
USUAL = Signs(-0.4, -0.7, -1.4, 0.2, 0.2, 0, 3.9, 1, -0.15)
"""Signs of a right pose. A doubt names the sign that is worst beside these."""
CAUSES = (
    Doubt.ILL_CONDITIONED,
    Doubt.ILL_CONDITIONED,
    Doubt.POOR_FIT,
    Doubt.UNUSUAL_CAMERAS,
    Doubt.UNCONFIRMED,
    Doubt.BEHIND,
    Doubt.AMBIGUOUS,
    Doubt.UNCONFIRMED,
    Doubt.POOR_FIT,
)
RIGHT_DEGREES = 7
PLANE_PIXELS = 3
USUAL_TESTS = 2
"""The share of confirmed matches starts from its usual value, with the weight of this many."""
MAX_MISFIT = 5
"""A score test fails if more parameters would lower the cost by this much."""
MIN_CALIBRATION_GAIN = 1.5
"""Implausible intrinsics are believed if they lower the cost by this much."""


def signs_of(fit: Fit, maximum: Maximum) -> Signs:
    posterior, best = maximum.posterior, maximum.hypothesis
    usual_threshold = fit.pair.estimator_for(fit.pair.options.model).threshold
    inliers = (fit.eligible & (fit.errors < usual_threshold)).sum()
    return Signs(
        math.log(_share_off_plane(fit) + 0.02),
        math.log(pose_deviation(posterior, best)),
        math.log(np.median(np.abs(posterior.errors(best))) + 0.05),
        math.log1p(posterior.prior.surprise(best.cameras)),
        (maximum.confirmed + USUAL_TESTS * USUAL.confirmed) / (maximum.tested + USUAL_TESTS),
        math.sqrt(min(posterior.behind(best)) / len(posterior)),
        math.log1p(maximum.lead),
        math.sqrt(fit.matches.guided[fit.selected].mean()),
        math.log(inliers / max(fit.matches.consistent.sum(), 1) + 0.05),
    )


def _share_off_plane(fit: Fit) -> float:
    if (plane := main_homography(fit)) is None:
        return 1
    errors = transfer_errors(plane, *fit.matches.model_points[:, fit.inliers])
    return float(np.mean(errors > PLANE_PIXELS * fit.pair.second.pixel))


def judge_pose(fit: Fit, maximum: Maximum) -> list[Judgement]:
    signs = signs_of(fit, maximum)
    odds = math.exp(min(np.dot(WEIGHTS, signs) + BIAS, 50))
    within_reach = math.erf(RIGHT_DEGREES / math.exp(signs.deviation) / math.sqrt(2))
    cause = CAUSES[np.argmax(np.subtract(signs, USUAL) * WEIGHTS)]
    gains = misfit(maximum.posterior, maximum.hypothesis)
    wrong_focal = gains.focal_lengths > MAX_MISFIT and fit.pair.prior.knows_focal_lengths
    return [
        Judgement(within_reach / (1 + odds), cause),
        unless(gains.both > MAX_MISFIT, Doubt.WRONG_INTRINSICS if wrong_focal else Doubt.SKEWED),
        unless(_has_implausible_intrinsics(fit, maximum), Doubt.IMPLAUSIBLE_INTRINSICS),
    ]


def _has_implausible_intrinsics(fit: Fit, maximum: Maximum) -> bool:
    """Wrong intrinsics often fit too. So odd ones must fit better than usual cameras do."""
    pair, posterior = fit.pair, maximum.posterior
    if pair.intrinsics is None or all(
        view.size is None or is_plausible(camera, view.size)
        for view, camera in zip(pair.views, pair.intrinsics, strict=True)
    ):
        return False
    blind = posterior.under(pair.blind_prior)
    rival = solve(blind, pair.estimator)
    if rival is None:
        return False
    noise = noise_of(posterior.errors(maximum.hypothesis))
    given_cost = total_cost(posterior, maximum.hypothesis, noise)
    return total_cost(blind, rival.hypothesis, noise) - given_cost < MIN_CALIBRATION_GAIN
