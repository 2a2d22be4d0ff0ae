"""The training of earlier releases: the recipe `default-0.3`, and the runs that need it."""

import warnings
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..checkpoints.tensors import Weights
from ..detect.method.corners import Candidates
from ..image.raster import to_gray
from ..networks import Prediction
from ..train.data.crops import without_context
from ..train.data.second_view import redetect, second_views
from ..train.labels.views import Homographies
from ..train.recipe import PRESETS, Recipe, flattened, with_values
from ..train.tasks.base import Inputs, Outcome, Predict
from ..train.tasks.default import DefaultTask
from ..train.tasks.paper import PaperTask

LEGACY = "default-0.3"
"""The name of both the recipe and the weights."""
COVARIANCE_WEIGHT = 0.05
LOG_WEIGHT = 16  # gives the log loss about the size of the squared one
SECOND_VIEW_BETA = 2.0
MAX_PARTNER_DISTANCE = 1.5  # pixels
SHADING = 0.4
"""The standard deviation of the light's logarithm."""


def fall_back(
    recipe: Recipe, chosen: Collection[str], inputs: Inputs, networks: list[str | None]
) -> tuple[Recipe, Inputs]:
    """Fall back to the 0.3 recipe if a run of the preset `default` needs one of its options.

    Args:
        chosen: the recipe's fields that the user set.
        networks: those of the given weights and of the resumed run, if there are any.
    """
    default, values = PRESETS["default"], {name: flattened(recipe)[name] for name in chosen}
    is_default = recipe == with_values(default, values) and values.get("network") != default.network
    if is_default and (reason := _need_for_legacy(values, networks)):
        if networks[0] == default.network and inputs.weights != "default":
            raise ValueError(f"{reason}, and the recipe {LEGACY} cannot train {inputs.weights}")
        warnings.warn(f"{reason}, so this run uses the recipe {LEGACY}", stacklevel=4)
        recipe = with_values(PRESETS[LEGACY], values)
    if inputs.weights == "default" and recipe.network in ("lean", "light", "paper", "refined"):
        warnings.warn(f"this recipe cannot train default, so it starts from {LEGACY}", stacklevel=4)
        inputs = replace(inputs, weights=LEGACY)
    return recipe, inputs


def _need_for_legacy(values: dict[str, object], networks: list[str | None]) -> str | None:
    """Why the preset `default` cannot serve a run that has these `networks`, if it cannot."""
    default = PRESETS["default"]
    for name in values:
        if name in LegacyTask(default).fields and name not in DefaultTask(default).fields:
            return f"the recipe default does not read {name}="
    for network in (*networks, values.get("network")):
        if network not in (None, default.network):
            return f"the recipe default does not train the network {network}"
    return None


def resume_earlier(
    saved: dict[str, Any], recipe: Recipe, chosen: Collection[str], weights: Weights | None
) -> tuple[Recipe, dict[str, Any]]:
    """The recipe of a run from before 0.3, and the entries that it keeps of its `saved` identity.

    Fields that the user has not `chosen` stay as saved, and newer ones are switched off.
    """
    kept = {"begun_in": saved.get("begun_in", "0.2" if "invert" in saved else "0.1")}
    if weights == LEGACY and saved.get("first_weights"):
        kept["first_weights"] = saved["first_weights"]
    values = {k: saved.get(k, off) for k, off in flattened(Recipe()).items() if k not in chosen}
    if (saved["network"], recipe.network) != ("light", "lean"):  # 0.1's default was `light`
        values.pop("network", None)
    return with_values(recipe, values), kept


class LegacyTask(PaperTask):
    @property
    def fields(self) -> list[str]:
        return [*super().fields, *(["crowding"] if self._has_our_head else [])]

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
