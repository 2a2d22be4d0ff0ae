"""The paper's training (Section 3.5)."""

import torch
from torch import Tensor

from ..data.crops import without_context
from ..labels.beta_eme import NOISE, SALIENT, LabelOptions
from .base import Outcome, Predict
from .corners import CornerTask

MAX_ERROR = LabelOptions().max_error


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


class PaperTask(CornerTask):
    def loss(self, predict: Predict, batch: Tensor, generator: torch.Generator) -> Outcome:
        corners = self.salient_and_noise_corners(without_context(batch))
        corners, predicted = self.most_stable(corners, predict(corners).errors)
        labels, responses = self.labels(batch, corners, generator), corners.responses()

        recipe = self.recipe
        limits = {
            "salient": recipe.salient,
            "noise": recipe.noise,
            "max_error": recipe.labels.max_error,
        }
        images = (corners.batch == index for index in range(len(batch)))
        losses = [paper_loss(predicted[i], labels[i], responses[i], **limits) for i in images]
        return self.outcome(torch.stack(losses).sum(), corners, predicted, labels)
