"""Find the posterior's maximum: from one start if that is clear, and else from several."""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from .estimators import Estimator
from .posterior import Hypothesis, Posterior, noise_of
from .priors import FOCAL, LENS
from .projective import decompose
from .uncertainty import pose_deviation

GUESSES = (0.2, 0), (-0.4, 0), (0.9, 0), (-0.2, -0.15)
"""Changes of the log focal length and of the lens, for unknown cameras."""
BARRELS = (0, -0.08), (0, -0.25)
"""For known focal lengths. They are always tried, as a wrong pose can hide a lens and fit well."""
FOCAL_GRID = np.array(list(product(np.arange(-0.8, 1.3, 0.1), np.arange(-0.6, 0.61, 0.1))))
"""Changes of the two log focal lengths' mean, and of half their difference."""
BEHIND_COST = 8
"""What a point behind a camera costs, as a negative log likelihood."""
CLEAR_DEGREES, RIVAL_DEGREES = 1, 10
MAX_LEAD = 50
MIN_PLANE_SHARE = 0.5
MIN_ITERATIONS = 25
"""A guess is one start of several, so its RANSAC may stop early."""
RIVAL_STEPS = 4
"""Other starts get this many steps of refinement. Only the best one needs more."""


class Solution(NamedTuple):
    hypothesis: Hypothesis
    lead: float  # in cost, over the best rival: a pose that differs by over `RIVAL_DEGREES`


def solve(posterior: Posterior, ransac: Estimator) -> Solution | None:
    """The best hypothesis, if there is any. `ransac` gives the library, its limit and its seed."""
    known = posterior.prior.knows_focal_lengths
    first = from_guess(posterior, ransac) if known else from_matrix(posterior, ransac)
    found = [posterior.refined(start) for start in first]
    may_hide_lens = known and posterior.prior.has_free_lenses
    if may_hide_lens or not any(_is_clear(posterior, hypothesis) for hypothesis in found):
        starts = from_plane(posterior)
        for focal, lens in BARRELS if known else GUESSES:
            starts += from_guess(posterior, ransac, focal, lens)
        found += [posterior.refined(start, RIVAL_STEPS) for start in starts]
    if not found:
        return None

    noise = min(noise_of(posterior.errors(hypothesis)) for hypothesis in found)
    costs = [total_cost(posterior, hypothesis, noise) for hypothesis in found]
    best = posterior.refined(found[int(np.argmin(costs))])
    rivals = [c for x, c in zip(found, costs, strict=True) if x.degrees_from(best) > RIVAL_DEGREES]
    lead = min(rivals) - total_cost(posterior, best, noise) if rivals else MAX_LEAD
    return Solution(best, min(max(lead, 0), MAX_LEAD))


def total_cost(posterior: Posterior, hypothesis: Hypothesis, noise: float) -> float:
    """The cost with that of points behind a camera, which has no gradient."""
    behind = min(posterior.behind(hypothesis))
    return posterior.cost(hypothesis, noise) + BEHIND_COST * posterior.weight * behind


def _is_clear(posterior: Posterior, hypothesis: Hypothesis) -> bool:
    """Whether usual cameras fit 90% of the matches within a pixel, and fix the pose to a degree."""
    fits = (np.abs(posterior.errors(hypothesis)) < 1).mean() > 0.9
    is_usual = posterior.prior.surprise(hypothesis.cameras) < 1.5
    return bool(fits and is_usual and pose_deviation(posterior, hypothesis) < CLEAR_DEGREES)


def from_matrix(posterior: Posterior, ransac: Estimator) -> list[Hypothesis]:
    """RANSAC's fundamental matrix, with the likeliest focal lengths that make it essential."""
    prior = posterior.prior
    estimator = ransac.quick("fundamental", threshold=0.75, iterations=2000)
    matrix = estimator.fit(*posterior.points.swapaxes(1, 2) * prior.pixels[:, None, None])
    if matrix is None:
        return []
    to_pixels0, to_pixels1 = (np.diag([pixels, pixels, 1]) for pixels in prior.pixels)
    cameras = np.tile(prior.mean, (len(FOCAL_GRID), 1))
    cameras[:, FOCAL::4] += FOCAL_GRID
    first, second = np.linalg.inv(prior.inverses(cameras)).swapaxes(0, 1)
    essentials = second.swapaxes(1, 2) @ (to_pixels1 @ matrix @ to_pixels0) @ first
    largest, middle, _ = np.linalg.svd(essentials, compute_uv=False).T
    best = np.argmin(100 * (1 - middle / largest) + FOCAL_GRID**2 @ [1, 3])
    pose = decompose(essentials[best], *posterior.sample(30).rays(cameras[best]))
    return [Hypothesis(*pose, cameras[best])]


def from_guess(
    posterior: Posterior, ransac: Estimator, focal: float = 0, lens: float = 0
) -> list[Hypothesis]:
    """RANSAC's essential matrix, for the prior's cameras with this change of their parameters."""
    cameras = posterior.prior.mean.copy()
    cameras[FOCAL] += focal
    cameras[LENS] += lens * posterior.prior.has_free_lenses
    rays, pixels = posterior.sample(200).rays(cameras), posterior.prior.focal(cameras)
    estimator = ransac.quick("essential", threshold=1, iterations=300)
    pinholes = np.array([np.diag([pixels, pixels, 1])] * 2)
    estimator = replace(estimator, cameras=pinholes, min_iterations=MIN_ITERATIONS)
    matrix = estimator.fit(*pixels * rays[..., :2])
    return [] if matrix is None else [Hypothesis(*decompose(matrix, *rays), cameras)]


def from_plane(posterior: Posterior) -> list[Hypothesis]:
    """Both poses of a dominant plane."""
    import cv2

    cameras = posterior.prior.mean
    first, second = np.ascontiguousarray(posterior.rays(cameras)[..., :2])
    threshold = 3 / posterior.prior.focal(cameras)
    plane, inliers = cv2.findHomography(first, second, cv2.USAC_FAST, threshold, maxIters=50)
    if plane is None or np.mean(inliers) < MIN_PLANE_SHARE:
        return []
    _, rotations, translations, _ = cv2.decomposeHomographyMat(plane, np.eye(3))
    poses = zip(rotations[::2], translations[::2], strict=True)  # the others differ in sign
    return [
        Hypothesis(rotation, translation[:, 0] / length, cameras)
        for rotation, translation in poses
        if (length := np.linalg.norm(translation)) > 1e-9
    ]
