"""Patch alignment: refine each match by inverse compositional Lucas-Kanade, with an affine warp."""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numpy import ndarray
from torch import Tensor

from ..._support.devices import autocast
from ...features.descriptors.base import square
from ...geometry.projective import nearest
from ..types import Matches

RADIUS = 6
WINDOW = 3.5
"""The standard deviation of a patch's Gaussian weights."""
STEPS = 3
PRIOR = 1e-3, 1e-3, 3e-3, 3e-3, 3e-3, 3e-3
"""Damps the shift and the affine map, for patches with little texture."""
MIN_CORRELATION = 0.7
MAX_SHIFT = 2.5
MISFIT_VARIANCE = 0.05
MIN_DEVIATION = 0.15
EDGE = 2
"""Pixels this near to an image's edge are ignored, as the blur would read beyond it."""
MIN_VISIBLE = 0.5
CHUNK = 512


class Alignment(NamedTuple):
    """M points in the second image. They mean something only where `aligned` is True."""

    points: ndarray  # (M, 2)
    aligned: ndarray  # (M,) bool
    covariances: ndarray  # (M, 2, 2)


def align_matches(matches: Matches, grays: tuple[Tensor, Tensor] | None = None) -> Matches:
    """Move the second point of each match whose patches align, and give it a covariance.

    `grays` are the working copies' pixels, if the views have none.
    """
    consistent, rows = matches.consistent, np.flatnonzero(~matches.aligned)
    if not consistent.any() or not len(rows):
        return matches
    points0, points1 = matches.points0[rows], matches.points1[rows]
    # An inconsistent match starts from the affine map of the nearest consistent one.
    affines = matches.affines[consistent][nearest(matches.points0[consistent], points0, 1)[:, 0]]
    grays = grays or (matches.pair.first.gray, matches.pair.second.gray)
    return moved(matches, rows, align(*grays, points0, points1, affines))


def moved(matches: Matches, rows: ndarray, found: Alignment) -> Matches:
    """Update the second points and the covariances of the `rows` that have aligned."""
    good = found.aligned & matches.pair.second.allows(found.points)
    copy, rows = matches[np.arange(len(matches))], rows[good]
    copy.points1[rows], copy.covariances[rows] = found.points[good], found.covariances[good]
    copy.aligned[rows] = True
    return copy


def align(
    gray0: Tensor, gray1: Tensor, points0: ndarray, points1: ndarray, affines: ndarray
) -> Alignment:
    """Move `points1` to where the patches agree best, starting from (M, 2, 2) local `affines`."""
    columns = (torch.from_numpy(x).float().split(CHUNK) for x in (points0, points1, affines))
    with autocast(gray0.device):
        parts = [_align(gray0, gray1, *part) for part in zip(*columns, strict=True)]
    points, aligned, covariances = (torch.cat(x).numpy() for x in zip(*parts, strict=True))
    return Alignment(points, aligned, covariances + MIN_DEVIATION**2 * np.eye(2))


def _align(
    gray0: Tensor, gray1: Tensor, centres: Tensor, points: Tensor, affines: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The moved points, whether each has aligned, and their covariances."""
    # Sample at the coarser image's resolution.
    spacing = torch.linalg.det(affines).abs().clamp(1 / 36, 1).rsqrt()[:, None, None]
    upright, shapes = spacing * points.new_ones(2).diag(), affines * spacing
    x, y = (square(2 * RADIUS + 1, points) - RADIUS).flatten(0, 1).T
    weights = (-(x * x + y * y) / (2 * WINDOW**2)).softmax(0).repeat(len(points), 1)
    _mask_outside(weights, gray0, centres, upright)
    _mask_outside(weights, gray1, points, shapes)
    visible = weights.sum(1)
    weights = (weights / visible.clamp_min(1e-6)[:, None])[:, None]
    roots = weights.sqrt()

    def centred(patches: Tensor) -> Tensor:
        return (patches - (patches * weights).sum(2, keepdim=True)).mul_(roots)

    around = _sample(gray0, centres, upright, RADIUS + 1)
    template = centred(around[:, None, 1:-1, 1:-1].flatten(2))[:, 0]
    contrast = template.norm(dim=1, keepdim=True) + 1e-6
    template = template / contrast
    dx = (around[:, 1:-1, 2:] - around[:, 1:-1, :-2]).flatten(1) / (2 * contrast)
    dy = (around[:, 2:, 1:-1] - around[:, :-2, 1:-1]).flatten(1) / (2 * contrast)
    u, v = x / RADIUS, y / RADIUS
    jacobian = centred(torch.stack([dx, dy, dx * u, dx * v, dy * u, dy * v], 1))
    # Project the gain out of the Jacobian.
    jacobian.addcmul_((template[:, None] @ jacobian.mT).mT, template[:, None], value=-1)
    prior = points.new_tensor(PRIOR)
    inverse = torch.linalg.inv_ex(jacobian @ jacobian.mT + prior.diag()).inverse

    total = points.new_zeros(len(points), 6, 1)
    for _ in range(STEPS):
        patch = _sample(gray1, points, shapes, RADIUS).flatten(1)
        patch = F.normalize(centred(patch[:, None])[:, 0])
        correlation = (patch * template).sum(1)
        misfit = patch / correlation.clamp_min(0.5)[:, None] - template
        step = inverse @ ((misfit[:, None] @ jacobian.mT).mT - prior[:, None] * total)
        total = total + step
        points = points - (shapes @ step[:, :2])[..., 0]
        shapes = shapes - shapes @ step[:, 2:].view(-1, 2, 2) / RADIUS
    found = (total[:, :2, 0].norm(dim=1) < MAX_SHIFT) & (visible > MIN_VISIBLE)
    found &= ((points >= 0) & (points <= points.new_tensor(gray1.shape[::-1]) - 1)).all(1)
    variances = MISFIT_VARIANCE * (1 - correlation.square()).clamp_min(0) / visible.square()
    covariances = variances[:, None, None] * (shapes @ inverse[:, :2, :2] @ shapes.mT)
    return points, found & (correlation > MIN_CORRELATION), covariances


def _mask_outside(weights: Tensor, gray: Tensor, centres: Tensor, shapes: Tensor) -> None:
    """Zero the (M, side²) weights of the patch pixels that lie beyond the image, or at its edge."""
    half = (centres.new_tensor(gray.shape[::-1]) - 1) / 2
    crossing = ((centres - half).abs() + RADIUS * shapes.abs().sum(2) > half - EDGE).any(1)
    steps = (square(2 * RADIUS + 1, centres) - RADIUS).flatten(0, 1)
    pixels = (centres[crossing] - half)[..., None] + shapes[crossing] @ steps.T
    across, down = (pixels.abs() <= half[:, None] - EDGE).unbind(1)
    weights[crossing] *= across & down


def _sample(gray: Tensor, centres: Tensor, shapes: Tensor, radius: int) -> Tensor:
    """(M, side, side) patches, whose pixel (x, y) lies at centre + shape · (x, y)."""
    side, to_unit = 2 * radius + 1, 2 / centres.new_tensor(gray.shape[::-1])
    steps = (square(side, centres) - radius).flatten(0, 1)
    # The centres stay out of the matrix product, which might round to TF32.
    offsets = (shapes * to_unit[:, None]) @ steps.T
    grid = offsets.add_(((centres + 0.5) * to_unit - 1)[..., None]).mT[:, None]
    each = gray.expand(len(grid), 1, -1, -1)  # torch's threads share out a batch, and not a grid
    return F.grid_sample(each, grid, "bilinear", "border", False).view(-1, side, side)
