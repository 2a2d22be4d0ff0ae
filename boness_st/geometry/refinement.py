"""The final fit of a warp: robust least squares, weighted by each match's covariance."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .projective import homogeneous, transfer

STEPS = 6
SCALE = 5
"""A match loses three quarters of its weight at this multiple of the median error."""
ENTRIES = np.eye(9)
BASES = {
    "homography": ENTRIES[:8],
    "affine": ENTRIES[:6],
    "similarity": np.array([ENTRIES[0] + ENTRIES[4], ENTRIES[3] - ENTRIES[1], *ENTRIES[[2, 5]]]),
}
"""For each model, the ways in which the nine entries of its matrix can change."""


class Warp(NamedTuple):
    matrix: ndarray
    covariance: ndarray  # (9, 9) of its entries, if the matches' errors were independent

    def deviations(self, points: ndarray) -> ndarray:
        """(M,) the standard deviation of where the warp takes each of (M, 2) points."""
        jacobian = _jacobian(self.matrix, points)
        return np.asarray(np.sqrt((jacobian @ self.covariance * jacobian).sum((0, 2)).clip(0)))


def refine_warp(
    model: str, matrix: ndarray, points0: ndarray, points1: ndarray, covariances: ndarray
) -> Warp:
    """Gauss-Newton on transfer errors, with the Geman-McClure loss.

    Args:
        covariances: (M, 2, 2) of each match, in the second image. Only their ratios matter.
    """
    to_unit0, from_unit1 = np.linalg.inv(_spread(points0)), _spread(points1)
    first, second = transfer(to_unit0, points0), transfer(np.linalg.inv(from_unit1), points1)
    matrix = np.linalg.solve(from_unit1, matrix) @ _spread(points0)
    matrix, basis, whitening = matrix / matrix[2, 2], BASES[model], _whitening(covariances)
    for _ in range(STEPS):
        errors = np.einsum("ijm,mj->im", whitening, transfer(matrix, first) - second)
        jacobian = np.einsum("ijm,jmk->imk", whitening, _jacobian(matrix, first) @ basis.T)
        squares, jacobian = (errors**2).sum(0), jacobian.reshape(-1, len(basis))
        median = np.partition(squares, len(squares) // 2)[len(squares) // 2]
        weighted = jacobian.T * np.tile(1 / (1 + squares / (SCALE**2 * median + 1e-30)) ** 2, 2)
        inverse = np.linalg.pinv(weighted @ jacobian, hermitian=True)
        matrix = matrix - (inverse @ (weighted @ errors.ravel()) @ basis).reshape(3, 3)
    to_pixels = np.kron(from_unit1, to_unit0.T) @ basis.T
    return Warp(from_unit1 @ matrix @ to_unit0, median * to_pixels @ inverse @ to_pixels.T)


def _jacobian(matrix: ndarray, points: ndarray) -> ndarray:
    """(2, M, 9): how the x and the y of warped points change with the matrix's entries."""
    points = homogeneous(points)
    scaled = points / (points @ matrix[2])[:, None]
    jacobian = np.zeros((2, len(points), 9))
    jacobian[0, :, :3] = jacobian[1, :, 3:6] = scaled
    jacobian[:, :, 6:] = -(matrix[:2] @ scaled.T)[..., None] * scaled
    return jacobian


def _whitening(covariances: ndarray) -> ndarray:
    """(2, 2, M): the inverse of each covariance's Cholesky factor."""
    xx, xy, _, yy = covariances.reshape(-1, 4).T
    rest = np.sqrt(yy - xy**2 / xx)
    return np.array([[xx**-0.5, np.zeros_like(xx)], [-xy / (xx * rest), 1 / rest]])


def _spread(points: ndarray) -> ndarray:
    """From coordinates of zero mean and unit spread, to those of the points."""
    (x, y), spread = points.mean(0), points.std(0).mean() or 1
    return np.array([[spread, 0, x], [0, spread, y], [0, 0, 1]])
