"""A whole crop in a second view, and the errors of its keypoints when re-detected there.

Unlike a label's patches, this view is filtered and exposed as a second photograph would be. So its
distances are about as large as those of real matches, and the covariances learn from them.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._support import ops
from ...detect.method.corners import Candidates
from ..labels.views import Homographies, draw_views
from .crops import CONTEXT

CROPS_PER_VIEW = 4
MAX_MATCH_DISTANCE = 2.5
MIN_VARIANCE = 1e-3
MAX_ERROR = 4.0
"""The error of a keypoint that is not re-detected within this many pixels."""


class Redetections(NamedTuple):
    """N keypoints, each re-detected in a view at an offset d."""

    errors: Tensor  # (N,) the length of d
    offsets: Tensor  # (N, 2) d
    successes: Tensor  # (N,) 1 if d is short enough for a match, else 0
    partners: Tensor  # (N,) the index of the view's keypoint

    def covariance_loss(self, covariances: Tensor) -> Tensor:
        """(N,) `gaussian_loss`, where d is short enough for a match."""
        return self.successes * gaussian_loss(self.offsets, covariances)


def gaussian_loss(offsets: Tensor, covariances: Tensor) -> Tensor:
    """(N,) twice the negative log-likelihood of (N, 2) offsets, less a constant."""
    a, b, _, c = covariances.flatten(1).unbind(1)
    x, y = offsets.unbind(1)
    xx, yy, determinant = x * x + MIN_VARIANCE, y * y + MIN_VARIANCE, a * c - b * b
    return determinant.log() + (c * xx - 2 * b * (x * y) + a * yy) / determinant


def second_views(
    gray: Tensor, beta: float, generator: torch.Generator
) -> tuple[Homographies, Tensor]:
    """A view for each of the first few (B, 1, S, S) crops, and the images that they show."""
    count, side = -(-len(gray) // CROPS_PER_VIEW), gray.shape[-1] - 2 * CONTEXT
    patch = round(side / beta)
    views = draw_views(count, beta, patch=patch, generator=generator, device=gray.device)
    return views, warp(gray[:count], views, generator)


def warp(crops: Tensor, views: Homographies, generator: torch.Generator) -> Tensor:
    """Each (1, S, S) crop warped about its centre and exposed anew, without its context."""
    side = crops.shape[-1] - 2 * CONTEXT
    # Twice as fine, against aliasing.
    steps = (torch.arange(2 * side, device=crops.device) + 0.5 - side) / 2
    grid = torch.stack(torch.meshgrid(steps, steps, indexing="xy"), -1)[:, :, None]
    source = views.project(grid).permute(2, 0, 1, 3) / (crops.shape[-1] / 2)
    fine = F.grid_sample(crops, source, padding_mode="reflection", align_corners=False)
    warped = F.avg_pool2d(fine, 2)
    draws = torch.rand(2, len(crops), 1, 1, 1, generator=generator).to(crops)
    gain, gamma = (0.7 * (draws - 0.5)).exp()
    noise = torch.randn(warped.shape, generator=generator).to(crops)
    return (warped.pow(gamma) * gain.clamp_max(1) + 0.004 * noise).clamp(0, 1)


@torch.no_grad()
def redetect(
    keypoints: Tensor, scores: Tensor, corners: Candidates, views: Homographies, first_view: int
) -> tuple[Tensor, Redetections]:
    """Which of M keypoints lie in a crop that has a view, and their re-detections in it.

    The `corners`' images are crops, and from `first_view` on views. A score of 0 excludes.
    """
    batch, side = corners.batch, corners.gray.shape[-1]
    good, centred = scores > 0, keypoints - (side - 1) / 2
    parts = []
    for index in range(len(views)):
        crop, other = ((good & (batch == i)).nonzero()[:, 0] for i in (index, first_view + index))
        back = views.project(centred[other, None].expand(-1, len(views), -1))[:, index]
        parts.append((crop, *_nearest(centred[crop], scores[crop], back, scores[other], other)))
    which, d, partners = map(torch.cat, zip(*parts, strict=True))
    distances = d.norm(dim=1)
    successes = (distances < MAX_MATCH_DISTANCE).float()
    return which, Redetections(distances.clamp_max(MAX_ERROR), d, successes, partners)


def _nearest(
    points: Tensor, scores: Tensor, others: Tensor, other_scores: Tensor, indices: Tensor
) -> tuple[Tensor, Tensor]:
    """The offset to each point's nearest other with at least half its score, and its index."""
    if not len(others) or not len(points):
        return torch.full_like(points, MAX_ERROR), indices.new_zeros(len(points))
    distances = ops.squared_distances(points, others).sqrt_()
    distance, nearest = distances.masked_fill_(2 * other_scores < scores[:, None], torch.inf).min(1)
    offsets = torch.where(distance[:, None] < MAX_ERROR, others[nearest] - points, MAX_ERROR)
    return offsets, indices[nearest]
