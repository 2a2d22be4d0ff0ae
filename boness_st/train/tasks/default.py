"""`default`: Eq. 4 with the detector itself as the measurement, in two views of a photograph.

A point's twin is the nearest keypoint of the other view.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ...checkpoints.weights import BUNDLED_DESCRIPTOR, load_descriptor_network
from ...detect.method.corners import Candidates, propose
from ...detect.method.keypoints import survivors
from ...networks import CompactNetwork, Prediction, Trainable
from ..data.crops import Crops
from ..data.second_view import MAX_MATCH_DISTANCE, gaussian_loss
from ..data.view_pairs import PairedCrops, ViewPairs
from ..labels.twins import Detected, find_twins
from .base import Data, Outcome, Predict, Task

MIN_RESPONSE = 2e-5
NMS_RADIUS = 2

POSITION_WEIGHT = 0.25
RANK_WEIGHT = 2.0
SYMMETRY_WEIGHT = 0.05
COVARIANCE_WEIGHT = 0.02

POSITION_SCALE = 0.3
"""The Cauchy loss's scale, in pixels. A softer loss lets the points drift off their features."""
MAX_PULL = 3
"""A twin further away than this is another feature."""
UNSELECTED_WEIGHT = 0.1
UNSELECTED_TWIN_WEIGHT = 0.3
"""A point, or a twin, that is not among its view's best counts this much."""

TOLERANCE = 0.8
"""The standard deviation, in pixels, of the Gaussian that scores a twin's distance."""
UNSELECTED_CREDIT = 0.35
"""The credit for a twin that only a larger budget would keep."""
MARGIN, MARGIN_SOFTNESS = 0.12, 0.06
"""A match needs a cosine that exceeds its rivals' by about this margin."""
AMBIGUOUS_CREDIT = 0.2
"""The credit for a twin without that margin, as a better descriptor may still match it."""
MEAN_DISTINCTNESS = 0.6
"""Stands in where the views are rotated, which the descriptor cannot match."""

MAX_SHIFT = 8
"""Shifts below this put a corner anywhere in a cell of the U-Net's maps."""


class Redetections(NamedTuple):
    """M candidates, each with its twin in the other view."""

    rows: Tensor  # (M,) among the batch's candidates
    twins: Tensor  # (M,) likewise
    offsets: Tensor  # (M, 2) from the twin, in the second view's pixels
    selected: Tensor  # (M,) whether it is among its view's best
    twin_selected: Tensor
    matched: Tensor  # (M,) in [0, 1]: whether the twin is near, selected and distinct


class DefaultTask(Task):
    @property
    def fields(self) -> list[str]:
        return [*super().fields, "invert", "crowding"]

    @cached_property
    def descriptor(self) -> CompactNetwork:
        """Tells which corners can be told apart. Detection does without it."""
        return load_descriptor_network(CompactNetwork, BUNDLED_DESCRIPTOR)

    def samples(self, data: Data, network: Trainable) -> Crops:
        self.descriptor.to(data.processes.device)
        return PairedCrops(data.training, self.recipe, data.options, data.processes.number)

    def loss(self, predict: Predict, batch: ViewPairs, generator: torch.Generator) -> Outcome:
        corners = propose(batch.images.flatten(0, 1)[:, None], NMS_RADIUS, MIN_RESPONSE)
        corners = corners[corners.valid]
        prediction = predict(corners)
        parts = list(self._redetect(batch, corners, prediction))
        if not parts:  # a zero that still reaches every parameter, as `torchrun` needs
            nothing = prediction.errors[:0]
            return Outcome(nothing.sum(), nothing.new_zeros(()), nothing.detach(), nothing.detach())
        found = Redetections(*map(torch.cat, zip(*parts, strict=True)))

        squares = found.offsets.square().sum(1)
        weights = torch.where(found.selected, 1, UNSELECTED_WEIGHT)
        weights = weights * torch.where(found.twin_selected, 1, UNSELECTED_TWIN_WEIGHT)
        position = _mean(torch.log1p(squares.clamp_max(MAX_PULL**2) / POSITION_SCALE**2), weights)
        rank = F.binary_cross_entropy_with_logits(prediction.merits[found.rows], found.matched)
        covariances = _covariances_in_second_view(batch, corners, prediction)
        both = covariances[found.rows] + covariances[found.twins]
        misfits = gaussian_loss(found.offsets.detach(), both)
        loss = (
            POSITION_WEIGHT * position
            + RANK_WEIGHT * rank
            + SYMMETRY_WEIGHT * self._asymmetry(predict, corners, prediction.merits, generator)
            + COVARIANCE_WEIGHT * _mean(misfits, weights * (squares < MAX_MATCH_DISTANCE**2))
        )
        count = loss.new_tensor(len(batch.images))
        errors = prediction.errors.detach()[found.rows]
        return Outcome(loss * count, count, errors, 1 - found.matched)

    def _redetect(
        self, batch: ViewPairs, corners: Candidates, prediction: Prediction
    ) -> Iterator[Redetections]:
        """Find the twins of each view's corners, if its partner has corners too."""
        assert prediction.offsets is not None and prediction.merits is not None
        points, logits = corners.pixels() + prediction.offsets, prediction.merits.detach()
        affines = batch.affines.flatten(0, 1)[corners.batch]
        in_other = (affines[..., :2] * points[:, None]).sum(2) + affines[..., 2]
        in_second = torch.where(corners.batch[:, None] % 2 == 0, in_other, points)
        survives = survivors(corners, prediction.offsets.detach(), logits, NMS_RADIUS)

        for pair, images in enumerate(batch.images):
            rows = [(corners.batch == 2 * pair + view).nonzero()[:, 0] for view in (0, 1)]
            if not all(map(len, rows)):
                continue
            described: Sequence[Tensor | None] = None, None
            if batch.upright[pair]:
                described = self._describe(images, [points[each] for each in rows])
            first, second = (
                Detected(points[each], in_other[each], logits[each], survives[each], descriptors)
                for each, descriptors in zip(rows, described, strict=True)
            )
            for view, found in enumerate(find_twins(first, second, images.shape[-1])):
                here, there = rows[view][found.rows], rows[1 - view][found.twins]
                offsets = in_second[here] - in_second[there]
                matched = soft_match(offsets.detach(), found.twin_selected, found.margins)
                selected = found.selected, found.twin_selected
                yield Redetections(here, there, offsets, *selected, matched)

    def _asymmetry(
        self, predict: Predict, corners: Candidates, logits: Tensor, generator: torch.Generator
    ) -> Tensor:
        """How much the better corners' ranks change under a change that loses no information."""
        pixels, side = corners.pixels(), corners.gray.shape[-1]
        inside = ((pixels >= 2 * MAX_SHIFT) & (pixels < side - 2 * MAX_SHIFT)).all(1)
        rows = logits.detach().topk(len(logits) // 3).indices
        rows = rows[inside[rows]]
        again = predict(symmetric_copy(corners[rows], self.recipe.invert, generator)).merits
        return (again - logits[rows]).square().sum() / max(len(rows), 1)

    @torch.no_grad()
    def _describe(self, images: Tensor, points: list[Tensor]) -> list[Tensor]:
        padded = pad_sequence(points, batch_first=True)
        return list(self.descriptor.describe(images[:, None], images, None, padded))


def soft_match(offsets: Tensor, selected: Tensor, margins: Tensor | None) -> Tensor:
    """The label of p: whether a twin is near, among its view's best, and matched by a margin."""
    near = torch.exp(-offsets.square().sum(1) / (2 * TOLERANCE**2))
    distinct: Tensor | float = MEAN_DISTINCTNESS
    if margins is not None:
        distinct = ((margins - MARGIN) / MARGIN_SOFTNESS).sigmoid()
    credit = AMBIGUOUS_CREDIT + (1 - AMBIGUOUS_CREDIT) * distinct
    return near * torch.where(selected, 1, UNSELECTED_CREDIT) * credit


def symmetric_copy(corners: Candidates, invert: float, generator: torch.Generator) -> Candidates:
    """The corners in copies that are flipped, rolled, and inverted with probability `invert`."""
    flip_y, flip_x, polarity = torch.rand(3, generator=generator).tolist()
    shifts = torch.randint(MAX_SHIFT, (2,), generator=generator).tolist()
    gray = 1 - corners.gray if polarity < invert else corners.gray
    maps, places = torch.stack([gray, corners.response]), [corners.y, corners.x]
    for axis, flip in ((-2, flip_y), (-1, flip_x)):
        size = maps.shape[axis]
        if flip < 0.5:
            maps, places[axis] = maps.flip(axis), size - 1 - places[axis]
        maps, places[axis] = maps.roll(shifts[axis], axis), (places[axis] + shifts[axis]) % size
    return replace(corners, gray=maps[0], response=maps[1], y=places[0], x=places[1])


def _covariances_in_second_view(
    batch: ViewPairs, corners: Candidates, prediction: Prediction
) -> Tensor:
    linear = batch.affines[corners.batch // 2, 0, :, :2]
    carried = linear @ prediction.covariances @ linear.mT
    return torch.where(corners.batch[:, None, None] % 2 == 0, carried, prediction.covariances)


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).sum() / weights.sum().clamp_min(1e-6)
