"""What the self-supervised tasks share: which corners they train on, and their labels."""

from dataclasses import replace

import torch
from torch import Tensor

from ..._support.options import field_names
from ...detect.method.candidates import Candidates, propose
from ...image.raster import to_gray
from ...networks import Trainable
from ..data.crops import CONTEXT, Crops
from ..labels.beta_eme import SALIENT, LabelOptions, make_labels
from ..labels.measurement import has_kernel
from .base import Data, Outcome, Task

VALIDATION_VIEWS = 100


class CornerTask(Task):
    """Learns the synthetic β-EME of Shi-Tomasi's corners, from (B, 3, S, S) crops."""

    @property
    def fields(self) -> list[str]:
        of_corners = "invert salient noise fade margin best loss consistency".split()
        return [*super().fields, *of_corners, *field_names(LabelOptions)]

    def first_network(self, given: Trainable | None) -> Trainable:
        margin, crop = self.recipe.margin, self.recipe.crop
        if 2 * margin >= crop:
            raise ValueError(f"a margin of {margin} leaves nothing of a {crop} px crop")
        return super().first_network(given)

    def samples(self, data: Data, network: Trainable) -> Crops:
        if data.processes.device.type == "cpu" and not has_kernel():
            data.processes.say(
                "Labels are several times faster with Numba, from the extra 'train'."
            )
        return Crops(data.training, self.recipe, data.options, data.processes.number)

    def for_validation(self) -> Task:
        labels = replace(self.recipe.labels, views=VALIDATION_VIEWS)
        return replace(self, recipe=replace(self.recipe, best=0, labels=labels))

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
