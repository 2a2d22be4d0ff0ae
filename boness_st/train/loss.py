"""The paper's objective (Eq. 14) on a batch of crops."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..method import shi_tomasi
from ..method.beta_eme import SALIENT, make_labels
from ..method.candidates import Candidates, propose
from ..method.views import Views
from ..networks import Prediction
from .crops import SURROUND
from .recipe import Recipe
from .second_view import Labels, measure_again, second_views, shaded

COVARIANCE_WEIGHT = 0.05
SECOND_BETA = 2.0  # as for `refined`
SAME_CORNER = 1.5  # pixels
LOG_WEIGHT = 16  # gives both losses about the same size


class Outcome(NamedTuple):
    """The loss on a batch, and what a report needs beside it."""

    total: Tensor  # the sum over images of their mean loss
    images: Tensor  # how many have a keypoint
    predicted: Tensor  # (N,) for the salient keypoints
    labelled: Tensor  # (N,) what they should have been


def stability_loss(
    network: Callable[[Candidates], Prediction],
    crops: Tensor,
    recipe: Recipe,
    generator: torch.Generator,
) -> Outcome:
    """Label the corners of (B, 3, S, S) crops with their surround, and compare."""
    count, images, views = len(crops), crops[..., SURROUND:-SURROUND, SURROUND:-SURROUND], None
    if recipe.network != "paper" or recipe.consistency:
        views, warped = second_views(shi_tomasi.to_gray(crops)[:, None], SECOND_BETA, generator)
        images = torch.cat([images, shaded(warped, generator).expand(-1, crops.shape[1], -1, -1)])
    candidates = _eligible(images, recipe)
    prediction = network(candidates)
    across = _across_views(candidates, prediction, views, count, recipe) if views else 0

    own = candidates.batch < count
    candidates, errors = candidates[own], prediction.errors[own]
    if recipe.best:
        chosen = _lowest(errors.detach(), candidates.batch, recipe.best)
        candidates, errors = candidates[chosen], errors[chosen]

    responses = candidates.responses()
    salient, maximum = responses > recipe.salient, recipe.labels.max_error
    labels = _label(crops, candidates[salient], recipe, generator)
    targets = torch.full_like(errors, maximum).masked_scatter(salient, labels)
    # The paper's two thresholds as a slope: the weaker a corner, the likelier a real view loses it.
    targets = targets + recipe.fade / (recipe.fade + responses) * (maximum - targets)
    total, labelled = mean_by_image(error_loss(errors, targets, recipe), candidates.batch, count)
    # Reports keep to the paper's salient corners, as telling the weak ones apart is no feat.
    reported = salient & (responses > SALIENT)
    return Outcome(
        total + labelled * across, labelled, errors.detach()[reported], targets[reported]
    )


def _label(
    crops: Tensor, candidates: Candidates, recipe: Recipe, generator: torch.Generator
) -> Tensor:
    """Label in one call, with the crops stacked as one tall image; the surround parts them."""
    keypoints = candidates.pixels() + SURROUND
    keypoints[:, 1] += candidates.batch * crops.shape[-2]
    views = recipe.labels.draw(generator, crops.device)
    tall = shi_tomasi.to_gray(crops).flatten(0, 1)
    return make_labels(tall, keypoints + candidates.steps(), views, recipe.labels)


def _across_views(
    candidates: Candidates, prediction: Prediction, views: Views, first_view: int, recipe: Recipe
) -> Tensor:
    """The losses that compare a crop's corners with their twins in its second view."""
    corners = candidates.pixels() + candidates.steps()
    strengths = candidates.responses().sqrt()  # these grow as the contrast does
    which, again = measure_again(
        corners, strengths, candidates.batch, views, first_view, recipe.crop
    )
    same = again.errors < SAME_CORNER
    pairs = prediction.errors[which[same]], prediction.errors[again.twins[same]]
    loss = recipe.consistency * consistency_loss(*pairs)
    if recipe.network != "paper":  # the paper's network has no output for covariances
        # The distance to a twin holds the errors of both corners.
        spreads = covariance_loss(2 * prediction.covariances[which], again)
        loss = loss + COVARIANCE_WEIGHT * spreads.sum() / max(len(which), 1)
    return loss


def consistency_loss(errors: Tensor, of_twins: Tensor) -> Tensor:
    """How differently two views rank the better half of their corners.

    A corner is of use only if both images pick it. A factor common to all errors changes no rank.
    """
    first, second = errors.clamp_min(0).log1p(), of_twins.clamp_min(0).log1p()
    differences = (first - second)[torch.minimum(first, second).argsort()[: len(first) // 2]]
    count = max(len(differences), 1)
    return LOG_WEIGHT * (differences - differences.sum() / count).square().sum() / count


def error_loss(errors: Tensor, targets: Tensor, recipe: Recipe) -> Tensor:
    """The squared difference. In logarithms it cares most for the keypoints that get picked."""
    if recipe.loss == "log":
        # Below zero, where a linear output can fall, the logarithm goes on as its tangent.
        logarithms = torch.where(errors > 0, errors.clamp_min(0).log1p(), errors)
        return LOG_WEIGHT * (logarithms - targets.log1p()).square()
    return (errors - targets).square()


def covariance_loss(covariances: Tensor, labels: Labels) -> Tensor:
    """Twice the Gaussian negative log-likelihood of the projections, less a constant."""
    a, b, _, c = covariances.flatten(1).unbind(1)
    xx, xy, _, yy = labels.moments.flatten(1).unbind(1)
    determinant = a * c - b * b
    return labels.successes * (determinant.log() + (c * xx - 2 * b * xy + a * yy) / determinant)


def mean_by_image(losses: Tensor, batch: Tensor, batch_size: int) -> tuple[Tensor, Tensor]:
    """The sum of the images' mean losses, and the number of images that have any."""
    counts = torch.bincount(batch, minlength=batch_size)
    return (losses / counts[batch]).sum(), (counts > 0).sum()


def _eligible(images: Tensor, recipe: Recipe) -> Candidates:
    """The salient corners and the noise corners, away from the edge."""
    candidates = propose(images)
    responses, pixels = candidates.responses(), candidates.pixels()
    inside = ((pixels >= recipe.margin) & (pixels < images.shape[-1] - recipe.margin)).all(1)
    labelled = (responses > recipe.salient) | (responses < recipe.noise)
    return candidates[candidates.valid & inside & labelled]


def _lowest(errors: Tensor, batch: Tensor, count: int) -> Tensor:
    """The indices of each image's `count` lowest errors."""
    order = errors.argsort(stable=True)
    order = order[batch[order].argsort(stable=True)]
    place = torch.arange(len(order), device=order.device) - torch.searchsorted(batch, batch)
    return order[place < count]
