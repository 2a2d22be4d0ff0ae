"""The final fit of a model: robust least squares, weighted by each match's covariance."""

import numpy as np
from numpy import ndarray

from .projective import homogeneous, transfer

STEPS = 6
SCALE = 5
"""A match loses three quarters of its weight at this multiple of the median error."""


def refine_epipolar(
    matrix: ndarray,
    points0: ndarray,
    points1: ndarray,
    covariances: ndarray,
    cameras: ndarray | None,
) -> ndarray:
    """Gauss-Newton on Sampson errors, with the Geman-McClure loss.

    Args:
        matrix: essential if there are (2, 3, 3) `cameras`, else fundamental.
        covariances: (M, 2, 2) of each match, in the second image. Only their ratios matter.
    """
    essential = cameras is not None
    to_unit = np.linalg.inv([_spread(points0), _spread(points1)] if cameras is None else cameras)
    if not essential:
        matrix = np.linalg.inv(to_unit[1]).T @ matrix @ np.linalg.inv(to_unit[0])
    first, second = homogeneous(points0) @ to_unit[0].T, homogeneous(points1) @ to_unit[1].T
    for _ in range(STEPS):
        matrix, tangents = _on_manifold(matrix, essential)
        # The epipolar lines' normals, in pixels.
        normals0, normals1 = (
            second @ matrix @ to_unit[0][:, :2],
            first @ matrix.T @ to_unit[1][:, :2],
        )
        slopes = (normals0**2 + normals1**2).sum(1, keepdims=True).clip(1e-30)
        moves = (first @ matrix.T * second).sum(1, keepdims=True) / slopes
        errors = (moves * np.sqrt(slopes))[:, 0]
        # The derivative of the Sampson error, whose denominator depends on the matrix too.
        by_first = _outer(second, first - moves * normals0 @ to_unit[0][:, :2].T)
        by_second = _outer(moves * normals1 @ to_unit[1][:, :2].T, first)
        jacobian = (by_first - by_second) / np.sqrt(slopes) @ tangents.T

        across = normals1 / np.linalg.norm(normals1, axis=1, keepdims=True).clip(1e-30)
        variances = (_outer(across, across) * covariances.reshape(-1, 4)).sum(1).clip(1e-12)
        weights = _robust_weights(errors**2 / variances) / variances
        weighted = jacobian.T * weights
        step = np.linalg.lstsq(weighted @ jacobian, -weighted @ errors, rcond=1e-12)[0]
        matrix = matrix + (step @ tangents).reshape(3, 3)
    matrix = _on_manifold(matrix, essential)[0]
    return matrix if essential else to_unit[1].T @ matrix @ to_unit[0]


def refine_homography(
    matrix: ndarray, points0: ndarray, points1: ndarray, covariances: ndarray
) -> ndarray:
    """Likewise, on transfer errors."""
    to_unit0, to_unit1 = np.linalg.inv([_spread(points0), _spread(points1)])
    first, second = homogeneous(points0) @ to_unit0.T, transfer(to_unit1, points1)
    matrix = to_unit1 @ matrix @ np.linalg.inv(to_unit0)
    whitening = np.linalg.inv(np.linalg.cholesky(covariances)) / to_unit1[0, 0]
    for _ in range(STEPS):
        matrix = matrix / np.linalg.norm(matrix)
        mapped = first @ matrix.T
        moved = mapped[:, :2] / mapped[:, 2:]
        by_row = np.dstack([np.broadcast_to(np.eye(2), covariances.shape), -moved])
        jacobian = (whitening @ by_row)[..., None] * (first / mapped[:, 2:])[:, None, None]
        errors = (whitening @ (moved - second)[..., None])[..., 0]
        jacobian = jacobian.reshape(-1, 9)
        weighted = jacobian.T * _robust_weights((errors**2).sum(1)).repeat(2)
        step = np.linalg.lstsq(weighted @ jacobian, -weighted @ errors.ravel(), rcond=1e-12)[0]
        matrix = matrix + step.reshape(3, 3)
    return np.asarray(np.linalg.inv(to_unit1) @ matrix @ to_unit0)


def _robust_weights(squares: ndarray) -> ndarray:
    return np.asarray(1 / (1 + squares / (SCALE**2 * np.median(squares) + 1e-12)) ** 2)


def _spread(points: ndarray) -> ndarray:
    """From coordinates of zero mean and unit spread, to those of the points."""
    (x, y), spread = points.mean(0), points.std(0).mean() or 1
    return np.array([[spread, 0, x], [0, spread, y], [0, 0, 1]])


def _outer(rows: ndarray, columns: ndarray) -> ndarray:
    return (rows[:, :, None] * columns[:, None]).reshape(len(rows), -1)


def _on_manifold(matrix: ndarray, essential: bool) -> tuple[ndarray, ndarray]:
    """The nearest matrix of its kind, and the (5 or 7, 9) directions in which that can change."""
    left, values, right = np.linalg.svd(matrix)
    cells = np.kron(left.T, right).reshape(3, 3, 9)  # cells[i, j] is left[:, i] times right[j]
    inner = [cells[0, 1] - cells[1, 0]] if essential else [cells[0, 1], cells[1, 0], cells[1, 1]]
    nearest = left * [1, 1 if essential else values[1] / values[0], 0] @ right
    return nearest, np.array([*cells[:2, 2], *cells[2, :2], *inner])
