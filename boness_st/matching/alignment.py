"""Patch alignment: refine each match by inverse compositional Lucas-Kanade, with an affine warp.

Patches are rows of (M, pixels) arrays, so that every weighted sum is one matrix product.
"""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numpy import ndarray

from ..geometry.projective import nearest, transfer
from .matches import Matches

RADIUS = 6
WINDOW = 3.5
"""The standard deviation of a patch's Gaussian weights."""
STEPS = 3
DAMPING = np.tile(np.array([1e-3, 3e-3, 3e-3], np.float32), 2)
"""For patches with little texture. The parameters are a shift and two slopes, in x and then y."""
MIN_CORRELATION = 0.7
MAX_SHIFT = 2.5
MISFIT_VARIANCE = 0.05
MIN_DEVIATION = 0.15
EDGE = 2
"""Pixels this near to an image's edge are ignored, as the blur would read beyond it."""
MIN_VISIBLE = 0.5
CHUNK = 256


def _grid(radius: int) -> ndarray:
    """(3, pixels): a patch's homogeneous offsets, in reading order."""
    y, x = np.mgrid[-radius : radius + 1, -radius : radius + 1].reshape(2, -1)
    return np.array([x, y, np.ones_like(x)], np.float32)


GRID, WIDER_GRID = _grid(RADIUS), _grid(RADIUS + 1)
GAUSSIAN = np.exp(-(GRID[0] ** 2 + GRID[1] ** 2) / (2 * WINDOW**2))
GAUSSIAN /= GAUSSIAN.sum()
MOTIONS = np.column_stack([GRID[2], GRID[0] / RADIUS, GRID[1] / RADIUS])
"""(pixels, 3): how far a shift and the two slopes move each pixel."""
MOTION_PRODUCTS = (MOTIONS[:, :, None] * MOTIONS[:, None]).reshape(-1, 9)


class Alignment(NamedTuple):
    """M points in the second image. They mean something only where `aligned` is True."""

    points: ndarray  # (M, 2)
    aligned: ndarray  # (M,) bool
    covariances: ndarray  # (M, 2, 2)


def align_matches(matches: Matches, which: ndarray | bool = True) -> Matches:
    """Move the second point of each of these matches whose patches align; give it a covariance."""
    (first, second), consistent = matches.pair.views, matches.consistent
    rows = np.flatnonzero(which & ~matches.aligned)
    if not (first.gray and second.gray and consistent.any() and len(rows)):
        return matches
    points0, points1 = matches.points0[rows], matches.points1[rows]
    affines = borrowed_affines(matches.points0, matches.affines, consistent)[rows]
    return _moved(matches, rows, align(first.gray(), second.gray(), points0, points1, affines))


def borrowed_affines(points: ndarray, affines: ndarray, consistent: ndarray) -> ndarray:
    """The (M, 2, 2) local maps; for an inconsistent match, that of the nearest consistent one."""
    donors = nearest(points[consistent], points[~consistent], 1)[:, 0]
    affines = affines.copy()
    affines[~consistent] = affines[consistent][donors]
    return affines


def align_at_full_size(matches: Matches, which: ndarray) -> Matches:
    """Large images are matched small. Align these matches again, in the images themselves."""
    first, second = matches.pair.views
    rows = np.flatnonzero(which & matches.aligned & matches.consistent)
    is_shrunk = min(first.pixel, second.pixel) > 1.01
    if not (is_shrunk and first.full_size and second.full_size and len(rows)):
        return matches
    points0, points1 = first.in_image(matches.points0[rows]), second.in_image(matches.points1[rows])
    from_first = np.linalg.inv(first.to_image[:2, :2])
    affines = second.to_image[:2, :2] @ matches.affines[rows] @ from_first
    found = align(first.full_size(), second.full_size(), points0, points1, affines)
    to_copy = np.linalg.inv(second.to_image)
    covariances = to_copy[:2, :2] @ found.covariances @ to_copy[:2, :2].T
    better = found.aligned & (covariances.trace(0, 1, 2) < matches.covariances[rows].trace(0, 1, 2))
    return _moved(matches, rows, Alignment(transfer(to_copy, found.points), better, covariances))


def _moved(matches: Matches, rows: ndarray, found: Alignment) -> Matches:
    good = found.aligned & matches.pair.second.allows(found.points)
    copy, rows = matches[np.arange(len(matches))], rows[good]
    copy.points1[rows], copy.covariances[rows] = found.points[good], found.covariances[good]
    copy.aligned[rows] = True
    return copy


def align(
    gray0: ndarray, gray1: ndarray, points0: ndarray, points1: ndarray, affines: ndarray
) -> Alignment:
    """Move `points1` to where the patches agree best, starting from (M, 2, 2) local `affines`."""
    # Sample at the coarser image's resolution.
    areas = np.abs(affines[:, 0, 0] * affines[:, 1, 1] - affines[:, 0, 1] * affines[:, 1, 0])
    spacing = areas.clip(1 / 36, 1)[:, None, None] ** -0.5
    frames0 = np.dstack([np.eye(2) * spacing, points0]).astype(np.float32)
    frames1 = np.dstack([affines * spacing, points1]).astype(np.float32)
    order = np.argsort(points0[:, 1], kind="stable")  # a chunk's pixels then stay in the cache
    chunks = np.split(order, range(CHUNK, len(order), CHUNK))
    with np.errstate(all="ignore"):
        parts = [_align(gray0, gray1, frames0[chunk], frames1[chunk]) for chunk in chunks]
    back = np.argsort(order)
    points, aligned, covariances = (np.concatenate(x)[back] for x in zip(*parts, strict=True))
    return Alignment(points, aligned, covariances + MIN_DEVIATION**2 * np.eye(2))


class Template:
    """The first image's patches, at zero mean and unit contrast, and their normal equations."""

    def __init__(self, gray: ndarray, frames: ndarray, weights: ndarray) -> None:
        side, self.weights = 2 * RADIUS + 3, weights
        wider = _sample(gray, frames, WIDER_GRID).reshape(-1, side, side)
        patches = self.centred(wider[:, 1:-1, 1:-1].reshape(weights.shape))
        contrast = np.sqrt(_dot(patches * weights, patches))[:, None] + 1e-6
        dx = (wider[:, 1:-1, 2:] - wider[:, 1:-1, :-2]).reshape(weights.shape) / (2 * contrast)
        dy = (wider[:, 2:, 1:-1] - wider[:, :-2, 1:-1]).reshape(weights.shape) / (2 * contrast)
        patches /= contrast
        self.weighted, self.slopes = patches * weights, (dx * weights, dy * weights)

        products = self.slopes[0] * dx, self.slopes[0] * dy, self.slopes[1] * dy
        xx, xy, yy = ((product @ MOTION_PRODUCTS).reshape(-1, 3, 3) for product in products)
        # Project out what a change of brightness or of contrast explains.
        brightness, self.contrast = self.projected(1), self.projected(patches)
        explained = np.stack([brightness, self.contrast], 2)
        hessian = np.block([[xx, xy], [xy, yy]]) - explained @ explained.swapaxes(1, 2)
        self.inverse = torch.linalg.inv_ex(torch.from_numpy(hessian + np.diag(DAMPING)))[0].numpy()

    def centred(self, patches: ndarray) -> ndarray:
        return np.asarray(patches - _dot(patches, self.weights)[:, None])

    def projected(self, patches: ndarray | int) -> ndarray:
        """(M, 6): the weighted products of patches with the Jacobian's columns."""
        return np.hstack([(slopes * patches) @ MOTIONS for slopes in self.slopes])

    def compared(self, patches: ndarray) -> tuple[ndarray, ndarray]:
        """The (M,) correlations with the second image's patches, and the misfit's gradient."""
        patches = self.centred(patches)
        contrast = np.sqrt(_dot(patches * self.weights, patches)) + 1e-12
        correlation = _dot(patches, self.weighted) / contrast
        gradient = self.projected(patches) / contrast[:, None]
        gradient -= self.contrast * correlation[:, None]
        return correlation, gradient / correlation.clip(0.5)[:, None]


def _align(gray0: ndarray, gray1: ndarray, frames0: ndarray, frames1: ndarray) -> Alignment:
    """A (2, 3) frame takes a patch's homogeneous offsets to the image."""
    weights = np.tile(GAUSSIAN, (len(frames0), 1))
    _hide_edges(weights, gray0, frames0)
    _hide_edges(weights, gray1, frames1)
    visible = weights.sum(1)
    template = Template(gray0, frames0, weights / visible.clip(1e-6)[:, None])

    total = np.zeros((len(frames0), 6), np.float32)
    for _ in range(STEPS):
        correlation, gradient = template.compared(_sample(gray1, frames1, GRID))
        step = np.einsum("mij,mj->mi", template.inverse, gradient - DAMPING * total)
        total += step
        change = np.roll(step.reshape(-1, 2, 3), -1, 2) / np.array([RADIUS, RADIUS, 1], np.float32)
        frames1 = frames1 - frames1[..., :2] @ change

    shapes, points = frames1[..., :2], frames1[..., 2]
    aligned = (np.hypot(total[:, 0], total[:, 3]) < MAX_SHIFT) & (correlation > MIN_CORRELATION)
    aligned &= (visible > MIN_VISIBLE) & (points >= 0).all(1)
    aligned &= (points <= np.subtract(gray1.shape[::-1], 1)).all(1)
    variances = MISFIT_VARIANCE * (1 - correlation**2).clip(0) / visible**2
    of_shifts = variances[:, None, None] * template.inverse[:, ::3, ::3]
    return Alignment(points, aligned, shapes @ of_shifts @ shapes.swapaxes(1, 2))


def _dot(first: ndarray, second: ndarray) -> ndarray:
    return np.asarray(np.einsum("mp,mp->m", first, second))


def _hide_edges(weights: ndarray, gray: ndarray, frames: ndarray) -> None:
    """Zero the weights of the patch pixels that lie beyond the image, or at its edge."""
    middle = (np.array(gray.shape[::-1]) - 1) / 2
    reach = np.abs(frames[..., 2] - middle) + RADIUS * np.abs(frames[..., :2]).sum(2)
    crossing = (reach > middle - EDGE).any(1)
    offsets = frames[crossing] @ GRID - middle[:, None]
    weights[crossing] *= (np.abs(offsets) <= middle[:, None] - EDGE).all(1)


def _sample(gray: ndarray, frames: ndarray, grid: ndarray) -> ndarray:
    """(M, pixels) bilinear samples. NumPy places them, as torch might round its matrix product."""
    scales = 2 / np.array(gray.shape[::-1], np.float32)
    unit = frames * scales[:, None]
    unit[..., 2] += scales / 2 - 1
    places = torch.from_numpy(unit.swapaxes(0, 1).reshape(-1, 3) @ grid).view(1, 2, len(frames), -1)
    image = torch.from_numpy(gray)[None, None]
    samples = F.grid_sample(image, places.permute(0, 2, 3, 1), "bilinear", "border", False)
    return samples[0, 0].numpy()
