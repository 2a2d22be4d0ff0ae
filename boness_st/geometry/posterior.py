"""The one fit: the posterior of a relative pose and both cameras, given matches.

Each camera has a focal length, a lens by Fitzgibbon's division model, and a principal point. All
priors and errors follow Student's t, so clear evidence overrules a prior, and outliers pull little.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .priors import FOCAL, LENS, TO_EACH, Prior
from .projective import cross_matrix, depths

INDEPENDENT_MATCHES = 25
"""Errors are correlated, so all matches together weigh only as much as this many."""
MIN_NOISE, MAX_NOISE = 0.02, 0.2
"""The range of the errors' scale, in pixels. A wrong model must not hide behind a wide scale."""
ERROR_DOF = 3
"""The degrees of freedom of Student's t."""
POSE = 5
"""The parameters of a step are three of rotation, two of direction, and then the cameras'."""
STEPS = 8
STEP_LENGTHS = 1.5, 0.4
"""Reweighted least squares falls short of the minimum, so a longer step is tried first."""
MAX_STEP = 0.5
MIN_GAIN = 0.03
MIN_PARALLAX = 3
"""In pixels. With less, noise decides on which side of a camera a point lies."""
MAX_ERROR = 2
"""A match with a larger error is an outlier, which may lie anywhere."""
GENERATORS = np.array([cross_matrix(axis) for axis in np.eye(3)])


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """X₁ = rotation · X₀ + direction, and the cameras' eight parameters, as in `Prior`."""

    rotation: ndarray
    direction: ndarray
    cameras: ndarray

    @cached_property
    def essential(self) -> ndarray:
        return np.asarray(cross_matrix(self.direction) @ self.rotation)

    @cached_property
    def tangents(self) -> ndarray:
        """(2, 3): two orthonormal ways in which the direction can change."""
        cross = cross_matrix(self.direction)
        first = cross[:, np.abs(self.direction).argmin()]
        return np.asarray(np.array([first, cross @ first]) / np.sqrt(first @ first))

    @cached_property
    def essential_slopes(self) -> ndarray:
        """(5, 9): the derivatives of the flattened essential matrix by the pose's parameters."""
        by_rotation = cross_matrix(self.direction) @ GENERATORS
        by_direction = (self.tangents @ GENERATORS.reshape(3, 9)).reshape(2, 3, 3)
        return (np.concatenate([by_rotation, by_direction]) @ self.rotation).reshape(POSE, 9)

    def moved(self, step: ndarray) -> "Hypothesis":
        import cv2

        rotation = cv2.Rodrigues(step[:3])[0] @ self.rotation
        direction = self.direction + step[3:POSE] @ self.tangents
        direction /= np.sqrt(direction @ direction)
        return Hypothesis(rotation, direction, self.cameras + step[POSE:])

    def degrees_from(self, other: "Hypothesis") -> float:
        """The larger of the angles between the rotations and between the unsigned directions."""
        turn = (np.sum(self.rotation * other.rotation) - 1) / 2
        cosine = min(turn, abs(self.direction @ other.direction))
        return float(np.degrees(np.arccos(np.clip(cosine, -1, 1))))


class Linearised(NamedTuple):
    """The normal equations of one reweighted Gauss-Newton step, and their terms."""

    hessian: ndarray  # (13, 13)
    gradient: ndarray  # (13,)
    errors: ndarray  # (M,)
    jacobian: ndarray  # (13, M)
    weights: ndarray  # (M,)


class Epipolar(NamedTuple):
    """The terms of the epipolar constraint. Arrays are (2 images, coordinates, M matches)."""

    rays: ndarray
    lines: ndarray  # the other image's epipolar lines, in camera coordinates
    image_lines: ndarray  # those lines in the image
    normals: ndarray  # the constraint's gradient by each point, per pixel
    slopes: ndarray  # (M,) the length of that gradient
    errors: ndarray  # (M,) signed Sampson errors in the distorted images, in pixels


@dataclass(frozen=True, eq=False)
class Posterior:
    """M matches and a prior. With the matches on the last axis, NumPy runs along its memory."""

    points: ndarray  # (2 images, 2, M), in the prior's unit coordinates
    deviations: ndarray  # (M,) over their median
    prior: Prior

    @classmethod
    def of(cls, points: ndarray, deviations: ndarray, prior: Prior) -> "Posterior":
        """From (2, M, 2) points in the images, and each match's standard deviation."""
        return cls(prior.to_unit(points), deviations / np.median(deviations), prior)

    def __len__(self) -> int:
        return len(self.deviations)

    def under(self, prior: Prior) -> "Posterior":
        """The same matches under another prior."""
        return Posterior.of(self.prior.to_images(self.points), self.deviations, prior)

    def sample(self, count: int) -> "Posterior":
        """Up to `count` of the matches, evenly."""
        step = len(self) // count + 1
        return replace(self, points=self.points[..., ::step], deviations=self.deviations[::step])

    @cached_property
    def weight(self) -> float:
        """What one match counts in the cost."""
        return min(1, INDEPENDENT_MATCHES / len(self))

    def rays(self, cameras: ndarray) -> ndarray:
        """(2, M, 3) in camera coordinates, at depth 1."""
        rays = self.prior.inverses(cameras) @ undistorted(self.points, cameras)
        return np.asarray((rays / rays[:, 2:]).swapaxes(1, 2))

    @cached_property
    def _known(self) -> dict[Hypothesis, Epipolar]:
        return {}

    def epipolar(self, hypothesis: Hypothesis) -> Epipolar:
        """The constraint at the matches. A step, its cost and the verdict all ask for the same."""
        if hypothesis not in self._known:
            self._known[hypothesis] = self._epipolar_at(self.points, hypothesis)
        return self._known[hypothesis]

    def _epipolar_at(self, points: ndarray, hypothesis: Hypothesis) -> Epipolar:
        inverses, essential = self.prior.inverses(hypothesis.cameras), hypothesis.essential
        rays = inverses @ undistorted(points, hypothesis.cameras)
        lines = np.array([essential.T, essential]) @ rays[::-1]
        image_lines = inverses.swapaxes(1, 2) @ lines
        normals = image_lines[:, :2] + 2 * lenses(hypothesis.cameras) * image_lines[:, 2:] * points
        normals /= self.prior.pixels[:, None, None]
        slopes = np.sqrt(np.einsum("ijm,ijm->m", normals, normals) + 1e-30)
        errors = np.einsum("jm,jm->m", lines[1], rays[1]) / slopes
        return Epipolar(rays, lines, image_lines, normals, slopes, errors)

    def errors(self, hypothesis: Hypothesis) -> ndarray:
        """(M,) signed Sampson errors over the deviations: pixels, for a match of median quality."""
        return np.asarray(self.epipolar(hypothesis).errors / self.deviations)

    def cost(self, hypothesis: Hypothesis, noise: float) -> float:
        """The negative log posterior, for errors of the scale `noise`."""
        errors = self.errors(hypothesis)
        likelihood = (ERROR_DOF + 1) / 2 * np.log1p(errors**2 / (ERROR_DOF * noise**2)).sum()
        return float(self.weight * likelihood + self.prior.surprise(hypothesis.cameras))

    def linearised(self, hypothesis: Hypothesis) -> Linearised:
        at_matches = self.epipolar(hypothesis)
        errors = at_matches.errors / self.deviations
        jacobian = self._jacobian(hypothesis, at_matches) / self.deviations
        noise = noise_of(errors)
        weights = self.weight * (ERROR_DOF + 1) / (ERROR_DOF * noise**2 + errors**2)
        offsets = hypothesis.cameras - self.prior.mean
        precisions = self.prior.precisions(hypothesis.cameras)

        weighted = jacobian * weights
        damping = np.full(POSE, 1e-6)
        hessian = weighted @ jacobian.T + np.diag(np.concatenate([damping, precisions]))
        gradient = weighted @ errors
        gradient[POSE:] += precisions * offsets
        return Linearised(hessian, gradient, errors, jacobian, weights)

    def _jacobian(self, hypothesis: Hypothesis, at_matches: Epipolar) -> ndarray:
        """(13, M). A Sampson error changes as the constraint does at the corrected points."""
        corrections = at_matches.normals * (at_matches.errors / at_matches.slopes)
        points = self.points - corrections / self.prior.pixels[:, None, None]
        rays, lines, image_lines, *_ = self._epipolar_at(points, hypothesis)

        by_pose = hypothesis.essential_slopes @ (rays[1][:, None] * rays[0]).reshape(9, -1)

        by_camera = np.empty((2, 4, len(self)))
        by_camera[:, FOCAL] = -(lines[:, 0] * rays[:, 0] + lines[:, 1] * rays[:, 1])
        by_camera[:, LENS] = image_lines[:, 2] * (points[:, 0] ** 2 + points[:, 1] ** 2)
        by_camera[:, 2:] = -image_lines[:, :2] * rays[:, 2:]
        by_cameras = TO_EACH.T @ by_camera.reshape(8, -1)
        return np.asarray(np.concatenate([by_pose, by_cameras]) / at_matches.slopes)

    def refined(self, hypothesis: Hypothesis, steps: int = STEPS) -> Hypothesis:
        """Gauss-Newton, until the cost hardly falls."""
        for _ in range(steps):
            hypothesis, gain = self._step(hypothesis)
            if gain < MIN_GAIN:
                break
        return hypothesis

    def _step(self, start: Hypothesis) -> tuple[Hypothesis, float]:
        """A better hypothesis, and how much lower its cost is.

        The pose and the focal lengths make up for each other along a narrow, curved valley. A step
        that leaves it gets a second-order correction, which keeps far more of it than shortening.
        """
        hessian, gradient, errors, jacobian, weights = self.linearised(start)
        noise, inverse = noise_of(errors), np.linalg.inv(hessian)
        before = self.cost(start, noise)
        for length in STEP_LENGTHS:
            step = -length * inverse @ gradient
            step *= MAX_STEP / max(MAX_STEP, np.abs(step).max())
            moved = start.moved(step)
            after = self.cost(moved, noise)
            if after >= before:
                unforeseen = self.errors(moved) - errors - step @ jacobian
                moved = start.moved(step - inverse @ (jacobian @ (weights * unforeseen)))
                after = self.cost(moved, noise)
            if after < before:
                return moved, before - after
        return start, 0

    def behind(self, hypothesis: Hypothesis) -> tuple[int, int]:
        """How many inliers with clear parallax lie behind a camera, for either direction."""
        rays = self.rays(hypothesis.cameras)
        first, second = rays / np.linalg.norm(rays, axis=2, keepdims=True)
        cosines = np.einsum("mi,mi->m", first @ hypothesis.rotation.T, second)
        parallax = np.sqrt((1 - cosines**2).clip(0)) * self.prior.focal(hypothesis.cameras)
        both = depths(hypothesis.rotation, hypothesis.direction, first, second)
        clear = both[:, (parallax > MIN_PARALLAX) & (np.abs(self.errors(hypothesis)) < MAX_ERROR)]
        return int((clear < 0).any(0).sum()), int((clear > 0).any(0).sum())


def noise_of(errors: ndarray) -> float:
    """The scale of Student's t that has these errors' median."""
    middle = len(errors) // 2
    return float(min(max(1.2 * np.partition(np.abs(errors), middle)[middle], MIN_NOISE), MAX_NOISE))


def lenses(cameras: ndarray) -> ndarray:
    """(2, 1, 1): each camera's coefficient of the division model."""
    return np.asarray((TO_EACH[LENS::4] @ cameras)[:, None, None])


def undistorted(points: ndarray, cameras: ndarray) -> ndarray:
    """(2, 3, M) homogeneous points without distortion, of (2, 2, M) in unit coordinates."""
    squared_radii = np.einsum("ijm,ijm->im", points, points)[:, None]
    return np.concatenate([points, 1 + lenses(cameras) * squared_radii], 1)
