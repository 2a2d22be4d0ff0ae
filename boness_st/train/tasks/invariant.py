"""`invariant`: two views of a photograph must agree on each angle, and on each descriptor."""

import math

import torch
from torch import Tensor

from ..._support.ops import squared_distances
from ...features import Extractor
from ...networks import Trainable
from ...networks.invariant import BINS, GRIDS, RINGS, InvariantNetwork, peak, rotations, sample
from ..data.crops import Crops
from ..data.relit_views import RelitPairs, RelitViews, View
from .base import Data, Outcome, Predict, Task, seeded_initialisation

CONCENTRATION = 14
"""Of the von Mises kernel within which two angles agree."""
MIN_AGREEMENT = 0.03
"""Bounds the loss of a keypoint that has no clear direction."""
MAX_DISAGREEMENT = 0.6
"""Radians. If the views' own angles differ by more, both are described at the first one's."""
ANGLE_NOISE = 0.15
UPRIGHT_EVERY = 4
"""One pair in this many is described upright, as under `oriented=False`."""
TEMPERATURE = 0.07
MIN_NEGATIVE_DISTANCE = 3
"""Pixels. A nearer keypoint shows the same feature, and is no negative."""


class InvariantTask(Task):
    usage = "Extractor('invariant', {!r})"
    has_descriptor = True

    @property
    def fields(self) -> list[str]:
        return [name for name in super().fields if name not in ("crop", "augment")]

    def first_network(self, given: Trainable | None) -> Trainable:
        with seeded_initialisation(self.recipe.seed):
            return given or InvariantNetwork()

    def samples(self, data: Data, network: Trainable) -> Crops:
        return RelitViews(data.training, self.recipe, data.options, data.processes.number)

    def loss(self, predict: Predict, batch: RelitPairs, generator: torch.Generator) -> Outcome:
        losses = []
        for views in batch:
            upright = torch.randint(UPRIGHT_EVERY, (), generator=generator) == 0
            compass, angles = compass_loss(predict, views, generator)
            noise = ANGLE_NOISE * torch.randn(angles.shape, generator=generator).to(angles)
            agree = torch.cos(angles[0] - angles[1]) > math.cos(MAX_DISAGREEMENT)
            angles = noise if upright else torch.where(agree, angles, angles[0] + noise)
            first, second = (
                predict(sample(maps, GRIDS, keypoints, frames @ rotations(angle)))[0]
                for (maps, keypoints, frames), angle in zip(views, angles, strict=True)
            )
            each = compass + contrastive_loss(first, second, views[0].keypoints[0])
            losses.append(each.sum() / max(len(each), 1))
        total = torch.stack(losses).sum()
        count = sum(first.keypoints.shape[1] > 0 for first, _ in batch)
        return Outcome(total, total.new_tensor(count), total.new_empty(0), total.new_empty(0))

    def model(self, network: Trainable) -> Extractor:
        return Extractor(network, device=next(network.parameters()).device)


def compass_loss(
    predict: Predict, views: tuple[View, View], generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """(K,) how unlikely the two views' directions are to agree; and their (2, K) angles.

    The second view's rings start at a random angle, so a constant direction gains nothing.
    """
    device = views[0].keypoints.device
    starts = (torch.rand((), generator=generator) * torch.tensor([0, 2 * math.pi])).to(device)
    first, second = histograms = [
        predict(sample(maps, RINGS, keypoints, frames @ rotations(start)))[0]
        for (maps, keypoints, frames), start in zip(views, starts, strict=True)
    ]
    bins = torch.arange(BINS, device=device) * (2 * math.pi / BINS)
    kernel = torch.exp(CONCENTRATION * (torch.cos(bins[:, None] - bins - starts[1]) - 1))
    agreement = (first.exp() @ kernel * second.exp()).sum(1)
    angles = peak(torch.stack(histograms).detach()) + starts[:, None]
    return -(agreement + MIN_AGREEMENT).log(), angles


def contrastive_loss(first: Tensor, second: Tensor, keypoints: Tensor) -> Tensor:
    """(K,) InfoNCE in both directions, of (K, D) descriptors whose rows correspond."""
    others = ~torch.eye(len(first), dtype=torch.bool, device=first.device)
    close = others & (squared_distances(keypoints, keypoints) < MIN_NEGATIVE_DISTANCE**2)
    logits = (first @ second.T / TEMPERATURE).masked_fill(close, -1e4)
    return (logits.logsumexp(0) + logits.logsumexp(1)) / 2 - logits.diagonal()
