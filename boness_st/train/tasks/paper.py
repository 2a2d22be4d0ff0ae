"""The paper's training (Section 3.5): which corners it trains on, their labels, and Eq. 14."""

from dataclasses import replace

import torch
from torch import Tensor

from ..._support.options import field_names
from ...detect.method.corners import Candidates, propose
from ...image.raster import to_gray
from ...networks import Trainable
from ..data.crops import CONTEXT, without_context
from ..labels.beta_eme import NOISE, SALIENT, LabelOptions, make_labels
from .base import Outcome, Predict, Task

VALIDATION_VIEWS = 100

MAX_ERROR = LabelOptions().max_error


class PaperTask(Task):
    """Learns the synthetic β-EME of Shi-Tomasi's corners, from (B, 3, S, S) crops."""

    @property
    def fields(self) -> list[str]:
        of_corners = "invert salient noise margin best".split()
        return [*super().fields, *of_corners, *field_names(LabelOptions)]

    def first_network(self, given: Trainable | None) -> Trainable:
        margin, crop = self.recipe.margin, self.recipe.crop
        if 2 * margin >= crop:
            raise ValueError(f"a margin of {margin} leaves nothing of a {crop} px crop")
        return super().first_network(given)

    def for_validation(self) -> Task:
        labels = replace(self.recipe.labels, views=VALIDATION_VIEWS)
        return replace(self, recipe=replace(self.recipe, best=0, labels=labels))

    def loss(self, predict: Predict, batch: Tensor, generator: torch.Generator) -> Outcome:
        corners = self.salient_and_noise_corners(without_context(batch))
        corners, predicted = self.most_stable(corners, predict(corners).errors)
        labels, responses = self.labels(batch, corners, generator), corners.responses()

        limits = {"salient": self.recipe.salient, "noise": self.recipe.noise}
        limits["max_error"] = self.recipe.labels.max_error
        images = (corners.batch == index for index in range(len(batch)))
        losses = [paper_loss(predicted[i], labels[i], responses[i], **limits) for i in images]
        return self.outcome(torch.stack(losses).sum(), corners, predicted, labels)

    def salient_and_noise_corners(self, images: Tensor) -> Candidates:
        """The corners with s > t_salient or s < t_noise, away from the edge."""
        recipe, corners = self.recipe, propose(images)
        responses, pixels = corners.responses(), corners.pixels()
        inside = ((pixels >= recipe.margin) & (pixels < images.shape[-1] - recipe.margin)).all(1)
        labelled = (responses > recipe.salient) | (responses < recipe.noise)
        return corners[corners.valid & inside & labelled]

    def most_stable(self, corners: Candidates, errors: Tensor) -> tuple[Candidates, Tensor]:
        """Each image's n corners with the lowest predicted errors, and those errors."""
        if not self.recipe.best:
            return corners, errors
        batch, order = corners.batch, errors.detach().argsort(stable=True)
        order = order[batch[order].float().argsort(stable=True)]
        place = torch.arange(len(order), device=order.device) - torch.searchsorted(batch, batch)
        chosen = order[place < self.recipe.best]
        return corners[chosen], errors[chosen]

    def labels(self, crops: Tensor, corners: Candidates, generator: torch.Generator) -> Tensor:
        """The synthetic β-EME of salient corners (Eq. 10 and 11), and η_max for the others."""
        options, responses = self.recipe.labels, corners.responses()
        is_salient = responses > self.recipe.salient
        salient = corners[is_salient]
        # One call labels all crops, stacked as one tall image. Their context keeps them apart.
        keypoints = salient.pixels() + CONTEXT
        keypoints[:, 1] += salient.batch * crops.shape[-2]
        tall, views = to_gray(crops).flatten(0, 1), options.draw(generator, crops.device)
        labels = make_labels(tall, keypoints + salient.steps(), views, options)
        return torch.full_like(responses, options.max_error).masked_scatter(is_salient, labels)

    def outcome(
        self, total: Tensor, corners: Candidates, errors: Tensor, labels: Tensor
    ) -> Outcome:
        """Reports keep to the paper's salient corners, as weak ones are easy to tell apart."""
        reported = corners.responses() > max(self.recipe.salient, SALIENT)
        images = (torch.bincount(corners.batch) > 0).sum()
        return Outcome(total, images, errors.detach()[reported], labels[reported])


def paper_loss(
    predicted: Tensor,
    labels: Tensor,
    responses: Tensor,
    *,
    salient: float = SALIENT,
    noise: float = NOISE,
    max_error: float = MAX_ERROR,
) -> Tensor:
    """Eq. 14, for the keypoints of one image. Without any that counts, it is zero.

    Args:
        predicted: (N,) the network's β-EME.
        labels: (N,) the synthetic β-EME, as `beta_eme` gives it.
        responses: (N,) the Shi-Tomasi responses s.
        salient: t_salient. A keypoint with a stronger response learns its label.
        noise: t_noise. One with a weaker response learns `max_error`. Any other does not count.
        max_error: η_max, which is 2.5 · √2 · β.
    """
    if predicted.ndim != 1 or not predicted.shape == labels.shape == responses.shape:
        shapes = ", ".join(str(tuple(x.shape)) for x in (predicted, labels, responses))
        raise ValueError(f"predicted, labels and responses must all be (N,), not {shapes}")
    if noise > salient:
        raise ValueError(f"noise ({noise}) must not exceed salient ({salient})")
    is_salient, is_noise = responses > salient, responses < noise
    salient_term = torch.where(is_salient, predicted - labels.detach(), 0).square().sum()
    noise_term = torch.where(is_noise, predicted - max_error, 0).square().sum()
    return (salient_term + noise_term) / (is_salient | is_noise).sum().clamp_min(1)
