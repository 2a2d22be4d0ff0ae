"""The refined network's objective: follow a teacher, and predict its own error across views."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from ..candidates import Candidates, propose
from ..networks import Prediction
from ..networks.refined import soft_argmax
from ..selection import place
from ..shi_tomasi import maxima
from .crops import SURROUND
from .labels import Labels
from .loss import Outcome, covariance_loss
from .recipe import Recipe
from .views import Views, draw_views

HEATMAP_WEIGHT = 10.0
ERROR_WEIGHT = 0.05
LEAST_PEAK = 0.1
FOUND_AGAIN = 2.5
MAX_ERROR = 4.0
"""The error of a keypoint that a view does not give again within this many pixels."""


def distillation_loss(
    network: Callable[[Candidates], Prediction],
    crops: Tensor,
    recipe: Recipe,
    generator: torch.Generator,
) -> Outcome:
    """(B, 2, S, S) crops from `TaughtCrops`. A third of them is also seen through a random view."""
    count, seen_twice = len(crops), -(-len(crops) // 3)
    gray, taught = crops[..., SURROUND:-SURROUND, SURROUND:-SURROUND].unbind(1)
    beta = recipe.labels.beta
    views = draw_views(
        seen_twice, beta, patch=round(recipe.crop / beta), generator=generator, device=crops.device
    )
    candidates = propose(
        torch.cat([gray[:, None], _warp(crops[:seen_twice, :1], views, generator)])
    )
    compared = (candidates.batch < seen_twice) | (candidates.batch >= count)
    candidates = candidates[compared]
    prediction = network(candidates)
    assert prediction.logits is not None
    loss = _teacher_loss(prediction.logits[:count], taught)

    points = place(candidates, prediction, apart=2)
    good = points.valid & (points.scores > LEAST_PEAK / 4)
    centred = points.keypoints - (recipe.crop - 1) / 2
    chosen, projections = [], []
    for index in range(seen_twice):
        own, other = (
            (good & (candidates.batch == i)).nonzero()[:, 0] for i in (index, count + index)
        )
        # No teacher watches the views. Given their gradient, the network learns to recognise them
        # and to fill them with peaks, and then does so in real images too.
        back = views.project(centred.detach()[other, None].expand(-1, seen_twice, -1))[:, index]
        chosen.append(own)
        projections.append(_nearest(centred[own], points.scores[own], back, points.scores[other]))
    which, d = torch.cat(chosen), torch.cat(projections)

    distances = (d.square().sum(1) + 1e-4).sqrt()
    errors, found = distances.detach().clamp_max(MAX_ERROR), (distances < FOUND_AGAIN).float()
    labels = Labels(
        errors, (d[:, :, None] * d[:, None]).detach() + 1e-3 * torch.eye(2).to(d), found
    )
    described = (points.errors[which] - errors).square() + covariance_loss(
        points.covariances[which], labels
    )
    loss = loss + ERROR_WEIGHT * described.sum() / max(len(which), 1)
    weights = points.scores[which] * found
    loss = loss + recipe.agreement * (weights * distances).sum() / (weights.sum() + 1)
    return Outcome(
        loss * count, torch.tensor(count).to(loss), points.errors.detach()[which], errors
    )


def _teacher_loss(logits: Tensor, taught: Tensor) -> Tensor:
    """The heatmaps' divergence, and the distance between their peaks' sub-pixel positions."""
    entropy = torch.special.entr(taught) + torch.special.entr(1 - taught)
    divergence = F.binary_cross_entropy_with_logits(logits, taught) - entropy.mean()
    batch, y, x = maxima(taught, floor=LEAST_PEAK, border=2).nonzero()[:, :, None].unbind(1)
    steps = torch.arange(25, device=logits.device)
    cells = (
        (batch * taught.shape[1] + y + steps // 5 - 2) * taught.shape[2] + x + steps % 5 - 2
    ).flatten()
    ours, theirs = (maps.flatten().index_select(0, cells).view(-1, 25) for maps in (logits, taught))
    distances = ((soft_argmax(ours.sigmoid()) - soft_argmax(theirs)).square().sum(1) + 1e-4).sqrt()
    weights = theirs[:, 12]
    return HEATMAP_WEIGHT * divergence + (weights * distances).sum() / (weights.sum() + 1)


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
    distances = torch.cdist(points.detach(), others.detach())
    distance, nearest = distances.masked_fill_(2 * other_scores < scores[:, None], torch.inf).min(1)
    return torch.where(distance[:, None] < MAX_ERROR, others[nearest] - points, MAX_ERROR)
