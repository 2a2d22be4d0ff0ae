"""ALIKED's keypoints (Zhao et al., 2023) without its descriptors: a peer, and a teacher."""

from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..._support.extras import require
from ...checkpoints.tensors import Weights
from ...method.shi_tomasi import maxima
from .pretrained import with_weights

TEMPERATURE = 0.1


class AlikedDetector(nn.Module):
    """kornia's ALIKED-n16, with the same scores at a fraction of the work."""

    def __init__(self, weights: Weights | None, how_to_pass: str) -> None:
        super().__init__()
        aliked = require("kornia.feature", "descriptors").ALIKED
        make, download = (
            partial(aliked, "aliked-n16"),
            partial(aliked.from_pretrained, "aliked-n16"),
        )
        self.net: Any = with_weights(make, download, weights, how_to_pass)

    def score_map(self, image: Tensor) -> Tensor:
        """(3, H, W) in [0, 1] to (H, W).

        The score head starts with a 1x1 convolution from 128 channels to 8. Applying it to each
        level before upsampling spares the 128-channel map at full resolution.
        """
        net, (height, width) = self.net, image.shape[1:]
        extra_x, extra_y = -width % 32, -height % 32
        left, top = extra_x // 2, extra_y // 2
        x = F.pad(image[None], (left, extra_x - left, top, extra_y - top), mode="replicate")
        levels = [net.block1(x.contiguous(memory_format=torch.channels_last))]
        for block, pool in (
            (net.block2, net.pool2),
            (net.block3, net.pool4),
            (net.block4, net.pool4),
        ):
            levels.append(block(pool(levels[-1])))
        squeezes = net.conv1, net.conv2, net.conv3, net.conv4
        parts = [
            F.conv2d(net.gate(squeeze(level)), weight)
            for level, squeeze, weight in zip(
                levels, squeezes, net.score_head[0].weight.chunk(4, 1), strict=True
            )
        ]
        for part in parts[1:]:
            parts[0] += F.interpolate(part, x.shape[2:], mode="bilinear", align_corners=True)
        scores: Tensor = net.score_head[1:](parts[0]).sigmoid()
        return scores[0, 0, top : top + height, left : left + width]

    def forward(self, image: Tensor, top_k: int) -> tuple[Tensor, Tensor]:
        """(N, 2) keypoints and (N,) scores, best first."""
        scores = self.score_map(image)
        pixels, heights = best_maxima(scores, top_k, border=2)
        around = F.pad(scores, (2,) * 4).unfold(0, 5, 1).unfold(1, 5, 1)[pixels[:, 1], pixels[:, 0]]
        return pixels + soft_argmax(around.flatten(1)), heights


def soft_argmax(around: Tensor) -> Tensor:
    """(M, 25) heights around peaks to (M, 2) sub-pixel offsets."""
    weights = (around / TEMPERATURE).softmax(1)
    cells = torch.arange(25, device=around.device)
    return torch.stack([(weights * (steps - 2)).sum(1) for steps in (cells % 5, cells // 5)], 1)


def best_maxima(scores: Tensor, top_k: int, border: int = 0) -> tuple[Tensor, Tensor]:
    """The (N, 2) pixels and (N,) values of an (H, W) map's best positive 5x5 maxima."""
    y, x = maxima(scores[None], border=border)[0].nonzero().unbind(1)
    values, order = scores[y, x].sort(descending=True, stable=True)
    return torch.stack([x, y], 1)[order[:top_k]], values[:top_k]
