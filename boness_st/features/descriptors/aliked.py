"""ALIKED-n16 (Zhao et al., 2023), as a descriptor, a baseline and a teacher. It equals kornia's.

kornia joins four levels into a 128-channel map at full resolution. Here that map is never made.
"""

from functools import partial
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._support.extras import require
from ..._support.ops import resize_points
from ...checkpoints.tensors import ARGUMENT, Weights, with_weights
from ...detect.method.corners import maxima
from ...image import Raster
from .base import Descriptor, bilinear, square, zoom_to

TEMPERATURE = 0.1
STRIDE = 32
CHUNK = 128


class Levels(NamedTuple):
    """Channels-last (1, 32, h, w) maps of the padded image, and where the image lies in that."""

    maps: list[Tensor]
    left: int
    top: int
    size: tuple[int, int]
    zoom: Tensor  # (2,) the described image's size over the given one's


class AlikedDescriptor(Descriptor[Levels]):
    """ALIKED's keypoints and heatmap, and its descriptors at any keypoints."""

    def __init__(
        self, weights: Weights | None, max_size: int | None = None, argument: str = ARGUMENT
    ) -> None:
        super().__init__()
        self.max_size = max_size
        aliked = require("kornia.feature", "descriptors", "ALIKED")
        make, download = (partial(way, "aliked-n16") for way in (aliked, aliked.from_pretrained))
        self.net: Any = with_weights(make, download, weights, argument)

    def prepare(self, raster: Raster) -> Levels:
        device = next(self.parameters()).device
        small = raster.shrunk(self.max_size, device)
        net, (width, height) = self.net, small.size
        extra_x, extra_y = -width % STRIDE, -height % STRIDE
        left, top = extra_x // 2, extra_y // 2
        x = small.window(device=device).expand(1, 3, -1, -1)
        x = F.pad(x, (left, extra_x - left, top, extra_y - top), mode="replicate")
        levels = [net.block1(x.contiguous(memory_format=torch.channels_last))]
        levels.append(net.block2(net.pool2(levels[-1])))
        levels.append(net.block3(net.pool4(levels[-1])))
        levels.append(net.block4(net.pool4(levels[-1])))
        squeezes = zip(levels, (net.conv1, net.conv2, net.conv3, net.conv4), strict=True)
        maps = [net.gate(squeeze(level)) for level, squeeze in squeezes]
        maps = [level.contiguous(memory_format=torch.channels_last) for level in maps]
        zoom = zoom_to(small, raster, device)
        return Levels(maps, left, top, small.size, zoom)

    def heatmap(self, levels: Levels) -> Tensor:
        """(H, W) scores. The head's first layer is 1x1, so it can come before the upsampling."""
        maps, left, top, (width, height), _ = levels
        weights = self.net.score_head[0].weight.chunk(4, 1)
        joined, *coarser = (F.conv2d(*both) for both in zip(maps, weights, strict=True))
        for part in coarser:
            joined += F.interpolate(part, joined.shape[2:], mode="bilinear", align_corners=True)
        scores: Tensor = self.net.score_head[1:](joined).sigmoid()
        return scores[0, 0, top : top + height, left : left + width]

    def detect(self, levels: Levels, top_k: int) -> Tensor:
        """(N, 2) keypoints, best first."""
        scores = self.heatmap(levels)
        pixels = best_maxima(scores, top_k, border=2)
        around = F.pad(scores, (2,) * 4).unfold(0, 5, 1).unfold(1, 5, 1)[pixels[:, 1], pixels[:, 0]]
        return pixels + soft_argmax(around.flatten(1))

    def describe(self, levels: Levels, keypoints: Tensor) -> Tensor:
        if self.max_size:
            keypoints = resize_points(keypoints, levels.zoom)
        return torch.cat([self._describe(levels, part) for part in keypoints.split(CHUNK)])

    def _describe(self, levels: Levels, keypoints: Tensor) -> Tensor:
        """A 3x3 patch says where to take 16 samples, and those make the descriptor."""
        head, size = self.net.desc_head, keypoints.new_tensor(levels.size)
        corners = torch.minimum((keypoints.floor() - 1).clamp_min(0), size - 4)
        patches = _joined(levels, corners[:, None, None] + square(3, keypoints))
        farthest = max(levels.size) / 4
        offsets = head.offset_conv(patches.permute(0, 3, 1, 2)).clamp(-farthest, farthest)
        places = (keypoints[:, None] + offsets.flatten(1).unflatten(1, (2, -1)).mT)[:, :, None]
        pixels = places.floor() + square(2, keypoints).flatten(0, 1)
        weights = ((1 - (pixels - places).abs()) * ((pixels >= 0) & (pixels < size))).prod(-1)
        samples = (weights[:, :, None] @ _joined(levels, pixels))[:, :, 0]
        samples = F.selu(F.linear(samples, head.sf_conv.weight.flatten(1)))
        return F.normalize(samples.flatten(1) @ head.agg_weights.flatten(0, 1))


def _joined(levels: Levels, pixels: Tensor) -> Tensor:
    """kornia's normalised map of all levels, at (..., 2) whole pixels."""
    padded = pixels.reshape(-1, 2) + pixels.new_tensor([levels.left, levels.top])
    lasts = [pixels.new_tensor(level.shape[:1:-1]) - 1 for level in levels.maps]
    parts = [
        bilinear(level, padded * last / lasts[0])
        for level, last in zip(levels.maps, lasts, strict=True)
    ]
    return F.normalize(torch.cat(parts, 1)).unflatten(0, pixels.shape[:-1])


def soft_argmax(around: Tensor) -> Tensor:
    """(M, 25) heights around peaks to (M, 2) sub-pixel offsets."""
    return (around / TEMPERATURE).softmax(1) @ (square(5, around).flatten(0, 1) - 2)


def best_maxima(scores: Tensor, top_k: int, border: int = 0) -> Tensor:
    """The (N, 2) pixels of an (H, W) map's best positive 5x5 maxima, best first."""
    y, x = maxima(scores[None], border=border)[0].nonzero().unbind(1)
    order = scores[y, x].argsort(descending=True, stable=True)
    return torch.stack([x, y], 1)[order[:top_k]]
