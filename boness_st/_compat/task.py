"""`default-0.3`: the paper's task with faded labels, a log loss, and a second view."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..detect.method.corners import Candidates
from ..image.raster import to_gray
from ..networks import Prediction, Trainable
from ..networks.redetection import RedetectionNetwork
from ..train.data.crops import without_context
from ..train.data.second_view import redetect, second_views
from ..train.labels.views import Homographies
from ..train.tasks.base import Outcome, Predict
from ..train.tasks.paper import CornerTask

COVARIANCE_WEIGHT = 0.05
LOG_WEIGHT = 16  # gives the log loss about the size of the squared one
SECOND_VIEW_BETA = 2.0
MAX_PARTNER_DISTANCE = 1.5  # pixels
SHADING = 0.4
"""The standard deviation of the light's logarithm."""


class LegacyTask(CornerTask):
    @property
    def fields(self) -> list[str]:
        return [*super().fields, *(["crowding"] if self._has_our_head else [])]

    def first_network(self, given: Trainable | None) -> Trainable:
        network = super().first_network(given)
        if isinstance(network, RedetectionNetwork):
            network.crowding = self.recipe.crowding
        return network

    def loss(self, predict: Predict, batch: Tensor, generator: torch.Generator) -> Outcome:
        recipe, count, images, views = self.recipe, len(batch), without_context(batch), None
        if self._has_our_head or recipe.consistency:
            views, warped = second_views(to_gray(batch)[:, None], SECOND_VIEW_BETA, generator)
            images = torch.cat([images, shaded(warped, generator).expand(-1, 3, -1, -1)])
        corners = self.salient_and_noise_corners(images)
        prediction = predict(corners)
        across = self._second_view_loss(corners, prediction, views, count) if views else 0

        in_crops = corners.batch < count
        corners, errors = self.most_stable(corners[in_crops], prediction.errors[in_crops])
        labels = self.labels(batch, corners, generator)
        # The paper's two thresholds as a slope: the weaker a corner, the likelier it is lost.
        faded = recipe.fade / (recipe.fade + corners.responses())
        labels = labels + faded * (recipe.labels.max_error - labels)
        losses = log_loss(errors, labels) if recipe.loss == "log" else (errors - labels).square()
        total = (losses / torch.bincount(corners.batch, minlength=count)[corners.batch]).sum()
        outcome = self.outcome(total, corners, errors, labels)
        return outcome._replace(total=total + outcome.images * across)

    @property
    def _has_our_head(self) -> bool:
        """The paper's network predicts no covariances, and stores no crowding."""
        return self.recipe.network != "paper"

    def _second_view_loss(
        self, corners: Candidates, prediction: Prediction, views: Homographies, first_view: int
    ) -> Tensor:
        """Compares each corner of a crop with its re-detection in the crop's second view."""
        points, contrasts = corners.pixels() + corners.steps(), corners.responses().sqrt()
        which, again = redetect(points, contrasts, corners, views, first_view)
        same = again.errors < MAX_PARTNER_DISTANCE
        errors = prediction.errors[which[same]], prediction.errors[again.partners[same]]
        loss = self.recipe.consistency * consistency_loss(*errors)
        if self._has_our_head:
            # The distance to a re-detection holds the errors of both corners.
            likelihoods = again.covariance_loss(2 * prediction.covariances[which])
            loss = loss + COVARIANCE_WEIGHT * likelihoods.sum() / max(len(which), 1)
        return loss


def log_loss(errors: Tensor, labels: Tensor) -> Tensor:
    """The squared difference of logarithms, which cares most for the keypoints that get picked."""
    # Below zero, where a linear output can fall, the logarithm goes on as its tangent.
    logarithms = torch.where(errors > 0, errors.clamp_min(0).log1p(), errors)
    return LOG_WEIGHT * (logarithms - labels.log1p()).square()


def consistency_loss(errors: Tensor, in_view: Tensor) -> Tensor:
    """How differently two views rank the better half of their corners.

    A corner is of use only if both images pick it. A factor common to all errors changes no rank.
    """
    first, second = errors.clamp_min(0).log1p(), in_view.clamp_min(0).log1p()
    differences = (first - second)[torch.minimum(first, second).argsort()[: len(first) // 2]]
    count = max(len(differences), 1)
    return LOG_WEIGHT * (differences - differences.sum() / count).square().sum() / count


def shaded(images: Tensor, generator: torch.Generator) -> Tensor:
    """(B, 1, S, S) images under a smooth pattern of light and shade."""
    gains = (SHADING * torch.randn(len(images), 1, 5, 5, generator=generator)).to(images).exp()
    return (images * F.interpolate(gains, images.shape[-2:], mode="bilinear")).clamp_max(1)
