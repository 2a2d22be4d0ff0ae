"""`default-0.3`: the paper's task with faded labels, a log loss, a second view, and real views."""

import hashlib
from collections.abc import Sequence
from pathlib import Path

import cv2
import numpy as np
import torch
import torch.nn.functional as F
from numpy import ndarray
from torch import Tensor

from ..detect.method.corners import Candidates
from ..image import ImageOptions, Raster
from ..image.raster import to_gray
from ..networks import Prediction, Trainable
from ..networks.redetection import RedetectionNetwork
from ..train.data.crops import CONTEXT, Crops, cut, flipped, without_context
from ..train.data.second_view import redetect, second_views
from ..train.labels.views import Homographies
from ..train.recipe import Recipe
from ..train.tasks.base import Data, Outcome, Predict
from ..train.tasks.paper import CornerTask
from .scenes import MeasuredPhoto, SceneCache, find_scenes

SCENE_SHARE = 0.5
TOLERANCE = 0.8
"""In pixels. A re-detection with the error e counts as the success exp(-e² / (2 TOLERANCE²))."""
REGION = 160
"""In pixels, the standard deviation of the Gaussian within which corners are compared."""
CELL = 32

COVARIANCE_WEIGHT = 0.05
LOG_WEIGHT = 16  # gives the log loss about the size of the squared one
SECOND_VIEW_BETA = 2.0
MAX_PARTNER_DISTANCE = 1.5  # pixels
SHADING = 0.4
"""The standard deviation of the light's logarithm."""


class SceneCrops(Crops):
    """Crops have a fourth channel: at each corner of a scene its `advantage`, and 0 elsewhere."""

    def __init__(
        self,
        photos: Sequence[Path],
        scenes: Sequence[MeasuredPhoto],
        recipe: Recipe,
        options: ImageOptions,
        process: int,
    ) -> None:
        super().__init__(photos, recipe, options, process)
        self.scenes = scenes
        names = hashlib.sha256("".join(photo.file.stem for photo in scenes).encode())
        self.identity = {"scene_photographs": len(scenes), "scene_files": names.hexdigest()[:16]}

    def sample(self, random: np.random.Generator) -> list[Tensor]:
        crops = []
        for _ in range(self.recipe.batch_size):
            if random.random() < SCENE_SHARE:
                photo = self.scenes[int(random.integers(len(self.scenes)))]
                crops.append(self._scene_crop(photo, random))
            else:
                crops.append(self.crop(self.photos[int(random.integers(len(self.photos)))], random))
        return crops

    def crop(self, path: Path, random: np.random.Generator) -> Tensor:
        crop = super().crop(path, random)
        return torch.cat([crop, torch.zeros_like(crop[:1])])

    def _scene_crop(self, photo: MeasuredPhoto, random: np.random.Generator) -> Tensor:
        """It is neither rescaled nor degraded, as that would change its corners."""
        gray, pixels, errors = photo.read()
        plane = np.zeros(gray.shape, np.float32)
        plane[pixels[:, 1], pixels[:, 0]] = advantages(pixels, errors)
        # A raster's values lie in [0, 1], and an advantage in [-1, 1].
        rasters = Raster(gray[..., None], 0, 1), Raster(plane[..., None], -1, 1)
        image, plane = cut(rasters, self.recipe.crop + 2 * CONTEXT, CONTEXT, random)
        image = 1 - image if random.random() < self.recipe.invert else image
        crop = torch.from_numpy(np.stack([image, image, image, 2 * plane - 1]))
        return (flipped(crop, random) if self.recipe.augment else crop).contiguous()


def advantages(pixels: ndarray, errors: ndarray) -> ndarray:
    """(N,) how much more often each corner is re-detected than those around it; 0 if unknown.

    Without the comparison, a network would learn which regions the matcher liked.

    Args:
        pixels: (N, 2).
        errors: (V, N) in V real views, with NaN where a view does not show the corner.
    """
    seen = np.isfinite(errors)
    successes = np.exp(-(np.minimum(np.nan_to_num(errors.astype(float)) / TOLERANCE, 9) ** 2) / 2)
    known = seen.any(0)
    rates = (successes * seen).sum(0) / seen.sum(0).clip(1)
    x, y = (pixels // CELL).T

    def blurred(values: ndarray) -> ndarray:
        grid = np.zeros((y.max() + 1, x.max() + 1))
        np.add.at(grid, (y, x), values)
        return cv2.GaussianBlur(grid, (0, 0), REGION / CELL, borderType=cv2.BORDER_CONSTANT)[y, x]

    return np.asarray(known * (rates - blurred(rates) / blurred(known).clip(1e-9)))


class LegacyTask(CornerTask):
    needs = ("scenes",)

    @property
    def fields(self) -> list[str]:
        real = ["real_weight"] if self.inputs.scenes else []
        return [*super().fields, *real, *(["crowding"] if self._has_our_head else [])]

    def first_network(self, given: Trainable | None) -> Trainable:
        network = super().first_network(given)
        if isinstance(network, RedetectionNetwork):
            network.crowding = self.recipe.crowding
        return network

    def samples(self, data: Data, network: Trainable) -> Crops:
        photos = super().samples(data, network)
        if not self.inputs.scenes:
            photos.identity = {"scene_photographs": 0}
            return photos
        cache = SceneCache(data.folder, data.options, data.processes)
        scenes = cache.measure(find_scenes(self.inputs.scenes))
        return SceneCrops(data.training, scenes, self.recipe, data.options, data.processes.number)

    def loss(self, predict: Predict, batch: Tensor, generator: torch.Generator) -> Outcome:
        batch, advantages = batch[:, :3], without_context(batch[:, 3:])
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
        if self.inputs.scenes:
            labels = labels * torch.exp(-recipe.real_weight * corners.read(advantages)[:, 0])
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
