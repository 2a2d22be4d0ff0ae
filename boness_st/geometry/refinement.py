"""The final fit of a model: robust least squares, weighted by each match's covariance."""

import numpy as np
from numpy import ndarray

from .projective import homogeneous, rays, transfer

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
    # With the matches on the last axis, every operation runs along contiguous memory.
    first, second = to_unit[0] @ homogeneous(points0).T, to_unit[1] @ homogeneous(points1).T
    linear0, linear1 = to_unit[:, :, :2]
    xx, xy, _, yy = covariances.reshape(-1, 4).T.copy()
    for _ in range(STEPS):
        matrix, tangents = _on_manifold(matrix, essential)
        lines1 = matrix @ first
        normals0, normals1 = (matrix @ linear0).T @ second, linear1.T @ lines1  # in pixels
        x, y = normals1
        lengths1 = (x * x + y * y).clip(1e-30)
        slopes = lengths1 + (normals0**2).sum(0)
        moves = (lines1 * second).sum(0) / slopes
        # The derivative of the Sampson error, whose denominator depends on the matrix too.
        by_first = second[:, None] * (first - moves * (linear0 @ normals0))
        by_second = (moves * (linear1 @ normals1))[:, None] * first
        jacobian = tangents @ (by_first - by_second).reshape(9, -1)

        variances = ((xx * x * x + 2 * xy * x * y + yy * y * y) / lengths1).clip(1e-12)
        weights = _robust_weights(moves**2 * slopes / variances) / variances
        normal = (jacobian * (weights / slopes)) @ jacobian.T
        step = np.linalg.lstsq(normal, -jacobian @ (weights * moves), rcond=1e-12)[0]
        matrix = matrix + (step @ tangents).reshape(3, 3)
    matrix = _on_manifold(matrix, essential)[0]
    return matrix if essential else to_unit[1].T @ matrix @ to_unit[0]


def refine_homography(
    matrix: ndarray, points0: ndarray, points1: ndarray, covariances: ndarray
) -> ndarray:
    """Gauss-Newton on transfer errors, with the Geman-McClure loss."""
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


def pose_deviation(
    matrix: ndarray, points0: ndarray, points1: ndarray, cameras: ndarray, *, essential: bool
) -> float:
    """In degrees, the standard deviation of a fit's least certain direction under 1 px of noise.

    Args:
        matrix: in the coordinates of the (2, 3, 3) `cameras`, and of rank two.
        essential: whether it was fitted with five degrees of freedom, and not seven.
    """
    matrix, tangents = _on_manifold(matrix, essential)
    first, second = map(rays, (points0, points1), cameras)
    normals = (second @ matrix)[:, :2] / cameras[0, 0, 0], first @ matrix[:2].T / cameras[1, 0, 0]
    slopes = np.linalg.norm(np.hstack(normals), axis=1, keepdims=True).clip(1e-30)
    jacobian = (second[:, :, None] * first[:, None]).reshape(-1, 9) @ tangents.T / slopes
    return float(np.degrees(np.linalg.eigvalsh(jacobian.T @ jacobian)[0].clip(1e-30) ** -0.5))


def _robust_weights(squares: ndarray) -> ndarray:
    median = np.partition(squares, len(squares) // 2)[len(squares) // 2]
    return np.asarray(1 / (1 + squares / (SCALE**2 * median + 1e-12)) ** 2)


def _spread(points: ndarray) -> ndarray:
    """From coordinates of zero mean and unit spread, to those of the points."""
    (x, y), spread = points.mean(0), points.std(0).mean() or 1
    return np.array([[spread, 0, x], [0, spread, y], [0, 0, 1]])


def _on_manifold(matrix: ndarray, essential: bool) -> tuple[ndarray, ndarray]:
    """The nearest matrix of its kind, and the (5 or 7, 9) directions in which that can change."""
    left, values, right = np.linalg.svd(matrix)
    cells = np.einsum("ki,jl->ijkl", left, right).reshape(3, 3, 9)
    inner = [cells[0, 1] - cells[1, 0]] if essential else [cells[0, 1], cells[1, 0], cells[1, 1]]
    nearest = left * [1, 1 if essential else values[1] / values[0], 0] @ right
    return nearest, np.array([*cells[:2, 2], *cells[2, :2], *inner])
