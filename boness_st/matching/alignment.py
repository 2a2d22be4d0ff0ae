"""Patch alignment: refine each match by inverse compositional Lucas-Kanade, with an affine warp."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numpy import ndarray
from torch import Tensor

from ..features.descriptors.sampling import square
from ..geometry.points import nearest
from ..image import Raster
from ..method.shi_tomasi import to_gray
from ..networks import autocast
from .correspondences import Correspondences

BLUR = 0.6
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
CHUNK = 512


class Alignment(NamedTuple):
    """M points in the second image. They mean something only where `aligned` is True."""

    points: ndarray  # (M, 2)
    aligned: ndarray  # (M,) bool
    covariances: ndarray  # (M, 2, 2)


def align_matches(matches: Correspondences) -> Correspondences:
    """Move the second point of each match whose patches align, and give it a covariance."""
    first, second, consistent = matches.pair.first, matches.pair.second, matches.consistent
    if not consistent.any():
        return replace(matches, aligned=consistent)
    assert first.raster and second.raster
    # An inconsistent match starts from the affine map of the nearest consistent one.
    source = nearest(matches.points0[consistent], matches.points0, 1)[:, 0]
    grays = smooth_gray(first.raster), smooth_gray(second.raster)
    points, aligned, covariances = align(
        *grays, matches.points0, matches.points1, matches.affines[consistent][source]
    )
    return replace(
        matches,
        points1=np.where(aligned[:, None], points, matches.points1),
        covariances=np.where(aligned[:, None, None], covariances, matches.covariances),
        aligned=aligned,
    )


def smooth_gray(raster: Raster) -> Tensor:
    """(H, W). A large image is converted in stripes, to bound the memory."""
    import cv2

    (width, height), step = raster.size, max(1, 2**20 // raster.size[0])
    gray = np.empty((height, width), np.float32)
    for top in range(0, height, step):
        gray[top : top + step] = to_gray(raster.window(slice(top, top + step)))
    return torch.from_numpy(cv2.GaussianBlur(gray, (5, 5), BLUR, gray))


def align(
    gray0: Tensor, gray1: Tensor, points0: ndarray, points1: ndarray, affines: ndarray
) -> Alignment:
    """Move `points1` to where the patches agree best, starting from (M, 2, 2) local `affines`."""
    columns = (torch.from_numpy(x).float().split(CHUNK) for x in (points0, points1, affines))
    with autocast(gray0.device):
        parts = [_align(gray0, gray1, *part) for part in zip(*columns, strict=True)]
    points, aligned, covariances = (
        torch.cat(column).numpy() for column in zip(*parts, strict=True)
    )
    return Alignment(points, aligned, covariances + MIN_DEVIATION**2 * np.eye(2))


def _align(
    gray0: Tensor, gray1: Tensor, centres: Tensor, points: Tensor, affines: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    # A patch's pixels are those of the image that shows it smaller.
    spacing = torch.linalg.det(affines).abs().clamp(1 / 36, 1).rsqrt()[:, None, None]
    x, y = (square(2 * RADIUS + 1, points) - RADIUS).flatten(0, 1).T
    weights = (-(x * x + y * y) / (2 * WINDOW**2)).softmax(0)

    def centred(patches: Tensor) -> Tensor:
        return (patches - (patches @ weights)[..., None]).mul_(weights.sqrt())

    around = _sample(gray0, centres, spacing * torch.eye(2).to(points), RADIUS + 1)
    template = centred(around[:, 1:-1, 1:-1].flatten(1))
    contrast = template.norm(dim=1, keepdim=True) + 1e-6
    template = template / contrast
    dx = (around[:, 1:-1, 2:] - around[:, 1:-1, :-2]).flatten(1) / (2 * contrast)
    dy = (around[:, 2:, 1:-1] - around[:, :-2, 1:-1]).flatten(1) / (2 * contrast)
    u, v = x / RADIUS, y / RADIUS
    jacobian = centred(torch.stack([dx, dy, dx * u, dx * v, dy * u, dy * v], 1))
    # A change of contrast is no motion.
    jacobian.addcmul_((template[:, None] @ jacobian.mT).mT, template[:, None], value=-1)
    prior = points.new_tensor(PRIOR)
    inverse = torch.linalg.inv_ex(jacobian @ jacobian.mT + prior.diag()).inverse

    shapes, total = affines * spacing, points.new_zeros(len(points), 6, 1)
    for _ in range(STEPS):
        patch = F.normalize(centred(_sample(gray1, points, shapes, RADIUS).flatten(1)))
        correlation = (patch * template).sum(1)
        misfit = patch / correlation.clamp_min(0.5)[:, None] - template
        step = inverse @ ((misfit[:, None] @ jacobian.mT).mT - prior[:, None] * total)
        total = total + step
        points = points - (shapes @ step[:, :2])[..., 0]
        shapes = shapes - shapes @ step[:, 2:].view(-1, 2, 2) / RADIUS
    aligned = (correlation > MIN_CORRELATION) & (total[:, :2, 0].norm(dim=1) < MAX_SHIFT)
    aligned &= ((points >= 0) & (points <= points.new_tensor(gray1.shape[::-1]) - 1)).all(1)
    variances = MISFIT_VARIANCE * (1 - correlation.square()).clamp_min(0)[:, None, None]
    return points, aligned, variances * (shapes @ inverse[:, :2, :2] @ shapes.mT)


def _sample(gray: Tensor, centres: Tensor, shapes: Tensor, radius: int) -> Tensor:
    """(M, side, side) patches, whose pixel (x, y) lies at centre + shape · (x, y)."""
    side, to_unit = 2 * radius + 1, 2 / centres.new_tensor(gray.shape[::-1])
    steps = F.pad((square(side, centres) - radius).flatten(0, 1), (0, 1), value=1)
    maps = torch.cat([shapes, centres[..., None] + 0.5], 2) * to_unit[:, None]
    grid = (maps @ steps.T - 1).mT[:, None]
    each = gray.expand(len(grid), 1, -1, -1)  # torch's threads share out a batch, and not a grid
    return F.grid_sample(each, grid, "bilinear", "border", False).view(-1, side, side)
