"""The refined network's objective: follow a teacher, and predict its own error across views."""

from collections.abc import Callable
from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from ..matching.descriptors.aliked import soft_argmax
from ..method.beta_eme import Labels
from ..method.candidates import Candidates, propose
from ..method.selection import Points, place
from ..method.views import Views, draw_views
from ..networks import Prediction
from .crops import SURROUND
from .loss import Outcome, covariance_loss
from .recipe import Recipe

HEATMAP_WEIGHT = 10.0
MERIT_WEIGHT = 4.0
POSITION_WEIGHT = 3.0
ERROR_WEIGHT = 0.05
CROPS_FOR_A_VIEW = 4
LEAST_SCORE = 0.01
FOUND_AGAIN = 2.5
MAX_ERROR = 4.0
"""The error of a keypoint that a view does not give again within this many pixels."""


def distillation_loss(
    network: Callable[[Candidates], Prediction],
    crops: Tensor,
    recipe: Recipe,
    generator: torch.Generator,
) -> Outcome:
    """(B, 2, S, S) crops from `TaughtCrops`. The first few are also seen through a random view."""
    count, seen_twice, beta = len(crops), -(-len(crops) // CROPS_FOR_A_VIEW), recipe.labels.beta
    inner = crops[..., SURROUND:-SURROUND, SURROUND:-SURROUND]
    views = draw_views(
        seen_twice, beta, patch=round(recipe.crop / beta), generator=generator, device=crops.device
    )
    candidates = propose(torch.cat([inner[:, :1], _warp(crops[:seen_twice, :1], views, generator)]))
    prediction = network(candidates)
    points = place(candidates, prediction, nms_radius=2).map(lambda x: x.flatten(0, 1))
    loss = _teacher_loss(candidates, prediction, points, inner[:, 1])

    which, labels = _measure_again(points, candidates.batch, views, count, recipe.crop)
    errors = points.errors[which]
    described = (errors - labels.errors).square()
    described = described + covariance_loss(points.covariances[which], labels)
    loss = loss + ERROR_WEIGHT * described.sum() / max(len(which), 1)
    return Outcome(loss * count, torch.tensor(count).to(loss), errors.detach(), labels.errors)


def _teacher_loss(
    candidates: Candidates, prediction: Prediction, points: Points, taught: Tensor
) -> Tensor:
    """How far the heatmap, and the points' merits and positions, are from the teacher's."""
    assert prediction.logits is not None
    assert prediction.merits is not None
    count, side, _ = taught.shape
    heatmap = F.binary_cross_entropy_with_logits(prediction.logits[:count], taught)

    which = (points.valid & (candidates.batch < count)).nonzero()[:, 0]
    keypoints = points.keypoints[which]
    x, y = keypoints.detach().round().long().clamp(0, side - 1).unbind(1)
    ours = replace(candidates[which], x=x, y=y)
    heights, cell = ours.patches(F.pad(taught, (1,) * 4, value=-1), 3).flatten(1).max(1)
    theirs = replace(ours, x=x + cell % 3 - 1, y=y + cell // 3 - 1)
    around = theirs.patches(F.pad(taught, (2,) * 4), 5).flatten(1)

    # The teacher's best few hundred peaks all lie above 0.8. The cube spreads them out.
    merits = F.binary_cross_entropy_with_logits(
        prediction.merits[which], heights**3, reduction="sum"
    )
    distances = ((theirs.pixels() + soft_argmax(around) - keypoints).square().sum(1) + 1e-4).sqrt()
    weights = heights.square() * (heights >= around.amax(1))
    return (
        HEATMAP_WEIGHT * heatmap
        + MERIT_WEIGHT * merits / max(len(which), 1)
        + POSITION_WEIGHT * (weights * distances).sum() / (weights.sum() + 1)
    )


@torch.no_grad()
def _measure_again(
    points: Points, batch: Tensor, views: Views, first_view: int, side: int
) -> tuple[Tensor, Labels]:
    """The points of the crops that have a view, and how far off the view gives each again."""
    good = points.valid & (points.scores > LEAST_SCORE)
    centred = points.keypoints - (side - 1) / 2
    chosen, projections = [], []
    for index in range(len(views)):
        own, other = ((good & (batch == i)).nonzero()[:, 0] for i in (index, first_view + index))
        back = views.project(centred[other, None].expand(-1, len(views), -1))[:, index]
        chosen.append(own)
        projections.append(_nearest(centred[own], points.scores[own], back, points.scores[other]))
    d = torch.cat(projections)
    distances = d.norm(dim=1)
    moments = d[:, :, None] * d[:, None] + 1e-3 * torch.eye(2).to(d)
    labels = Labels(distances.clamp_max(MAX_ERROR), moments, (distances < FOUND_AGAIN).float())
    return torch.cat(chosen), labels


def _warp(crops: Tensor, views: Views, generator: torch.Generator) -> Tensor:
    """Each (1, S, S) crop in its view about its centre, exposed anew, without the surround."""
    side = crops.shape[-1] - 2 * SURROUND
    steps = (
        torch.arange(2 * side, device=crops.device) + 0.5 - side
    ) / 2  # twice as fine, against aliasing
    grid = torch.stack(torch.meshgrid(steps, steps, indexing="xy"), -1)[:, :, None]
    source = views.project(grid).permute(2, 0, 1, 3) / (crops.shape[-1] / 2)
    warped = F.avg_pool2d(
        F.grid_sample(crops, source, padding_mode="reflection", align_corners=False), 2
    )
    gain, gamma = (
        (torch.rand(2, len(crops), 1, 1, 1, generator=generator) - 0.5).to(crops).mul(0.7).exp()
    )
    noise = torch.randn(warped.shape, generator=generator).to(crops)
    return (warped.pow(gamma) * gain.clamp_max(1) + 0.004 * noise).clamp(0, 1)


def _nearest(points: Tensor, scores: Tensor, others: Tensor, other_scores: Tensor) -> Tensor:
    """(N, 2) from each point to the nearest other, of those with at least half its score."""
    if not len(others) or not len(points):
        return torch.full_like(points, MAX_ERROR)
    distances = torch.cdist(points, others)
    distance, nearest = distances.masked_fill_(2 * other_scores < scores[:, None], torch.inf).min(1)
    return torch.where(distance[:, None] < MAX_ERROR, others[nearest] - points, MAX_ERROR)
