"""`refined`: distil ALIKED-n16's heatmap, and learn each point's error in a second view."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ...checkpoints.tensors import fingerprint
from ...detect.method.corners import Candidates, propose
from ...detect.method.keypoints import Points, place
from ...features.descriptors.aliked import AlikedDescriptor, soft_argmax
from ...image import Raster
from ...image.raster import to_gray
from ...networks import Prediction, Trainable
from ..data.crops import CONTEXT, Crops, cut, degrade, without_context
from ..data.second_view import redetect, second_views
from ..data.teacher_cache import CachedCrops, TeacherCache, to_bytes
from .base import Data, Outcome, Predict, Task

HEATMAP_WEIGHT = 10.0
SCORE_WEIGHT = 4.0
POSITION_WEIGHT = 3.0
ERROR_WEIGHT = 0.05
MIN_SCORE = 0.01
DEGRADED_SHARE = 0.3


class HeatmapCrops(CachedCrops):
    """A crop's two channels are the grey image and the teacher's heatmap."""

    def crop(self, path: Path, random: np.random.Generator) -> Tensor:
        planes = self.cache.sample(path, random)["planes"]
        rasters = [Raster(plane[..., None], 0, 255) for plane in planes]
        gray, heatmap = cut(rasters, self.recipe.crop + 2 * CONTEXT, CONTEXT, random)
        if self.recipe.augment and random.random() < DEGRADED_SHARE:
            gray = degrade(gray, random)
        return torch.from_numpy(np.stack([gray, heatmap]))


class RefinedTask(Task):
    needs = ("teacher",)

    @property
    def fields(self) -> list[str]:
        return [*super().fields, "copies", "beta"]

    def samples(self, data: Data, network: Trainable) -> Crops:
        aliked = AlikedDescriptor(self.inputs.teacher, argument="teacher")
        aliked.to(data.processes.device)

        def label(raster: Raster) -> dict[str, Tensor]:
            planes = to_gray(raster.window()), aliked.heatmap(aliked.prepare(raster)).cpu()
            return {"planes": to_bytes(torch.stack(planes))}

        cache = TeacherCache(data.folder, self.recipe.copies, data.options, fingerprint(aliked))
        cache.fill(data.photos, label, data.processes)
        return HeatmapCrops(data.training, self.recipe, cache, data.processes.number)

    def loss(self, predict: Predict, batch: Tensor, generator: torch.Generator) -> Outcome:
        count, inner, recipe = len(batch), without_context(batch), self.recipe
        views, warped = second_views(batch[:, :1], recipe.labels.beta, generator)
        candidates = propose(torch.cat([inner[:, :1], warped]))
        prediction = predict(candidates)
        points = place(candidates, prediction, nms_radius=2).map(lambda x: x.flatten(0, 1))
        loss = _teacher_loss(candidates, prediction, points, inner[:, 1])

        scores = torch.where(points.valid() & (points.scores > MIN_SCORE), points.scores, 0)
        which, again = redetect(points.keypoints, scores, candidates, views, count)
        errors = points.errors[which]
        losses = (errors - again.errors).square() + again.covariance_loss(points.covariances[which])
        loss = loss + ERROR_WEIGHT * losses.sum() / max(len(which), 1)
        return Outcome(loss * count, torch.tensor(count).to(loss), errors.detach(), again.errors)


def _teacher_loss(
    candidates: Candidates, prediction: Prediction, points: Points, teacher: Tensor
) -> Tensor:
    """How far the heatmap, and the points' scores and positions, are from the teacher's."""
    assert prediction.logits is not None and prediction.merits is not None
    count, side, _ = teacher.shape
    heatmap = F.binary_cross_entropy_with_logits(prediction.logits[:count], teacher)

    which = (points.valid() & (candidates.batch < count)).nonzero()[:, 0]
    keypoints = points.keypoints[which]
    x, y = keypoints.detach().round().long().clamp(0, side - 1).unbind(1)
    ours = replace(candidates[which], x=x, y=y)
    heights, cell = ours.patches(F.pad(teacher, (1,) * 4, value=-1), 3).flatten(1).max(1)
    theirs = replace(ours, x=x + cell % 3 - 1, y=y + cell // 3 - 1)
    around = theirs.patches(F.pad(teacher, (2,) * 4), 5).flatten(1)

    # The teacher's best few hundred peaks all lie above 0.8. The cube spreads them out.
    merits = prediction.merits[which]
    scores = F.binary_cross_entropy_with_logits(merits, heights**3, reduction="sum")
    distances = ((theirs.pixels() + soft_argmax(around) - keypoints).square().sum(1) + 1e-4).sqrt()
    weights = heights.square() * (heights >= around.amax(1))
    return (
        HEATMAP_WEIGHT * heatmap
        + SCORE_WEIGHT * scores / max(len(which), 1)
        + POSITION_WEIGHT * (weights * distances).sum() / (weights.sum() + 1)
    )
