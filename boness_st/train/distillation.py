"""The refined network's objective: follow a teacher, and predict its own error across views."""

from collections.abc import Callable
from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from ..matching.descriptors.aliked import soft_argmax
from ..method.candidates import Candidates, propose
from ..method.selection import Points, place
from ..networks import Prediction
from .crops import SURROUND
from .loss import Outcome, covariance_loss
from .recipe import Recipe
from .second_view import measure_again, second_views

HEATMAP_WEIGHT = 10.0
MERIT_WEIGHT = 4.0
POSITION_WEIGHT = 3.0
ERROR_WEIGHT = 0.05
LEAST_SCORE = 0.01


def distillation_loss(
    network: Callable[[Candidates], Prediction],
    crops: Tensor,
    recipe: Recipe,
    generator: torch.Generator,
) -> Outcome:
    """(B, 2, S, S) crops from `TaughtCrops`. The first few are also seen through a random view."""
    count, inner = len(crops), crops[..., SURROUND:-SURROUND, SURROUND:-SURROUND]
    views, warped = second_views(crops[:, :1], recipe.labels.beta, generator)
    candidates = propose(torch.cat([inner[:, :1], warped]))
    prediction = network(candidates)
    points = place(candidates, prediction, nms_radius=2).map(lambda x: x.flatten(0, 1))
    loss = _teacher_loss(candidates, prediction, points, inner[:, 1])

    scores = torch.where(points.valid & (points.scores > LEAST_SCORE), points.scores, 0)
    which, labels = measure_again(
        points.keypoints, scores, candidates.batch, views, count, recipe.crop
    )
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
