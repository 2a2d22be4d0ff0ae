"""Keep keypoints away from what a mask excludes."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor


def with_margin(allowed: Tensor, margin: float) -> Tensor:
    """(..., H, W) booleans, less the pixels whose keypoints could be within `margin` of a False."""
    if not margin:
        return allowed
    radius = margin + math.sqrt(0.5)  # a keypoint is up to this far from its pixel
    pad, (height, width) = math.floor(radius), allowed.shape[-2:]
    excluded = F.pad(~allowed, (pad,) * 4)
    # A disc is a stack of rows, which grow wider towards its middle.
    rows, half, near = excluded.narrow(-1, pad, width).clone(), 0, torch.zeros_like(allowed)
    for y in range(pad, -1, -1):
        while (half + 1) ** 2 + y**2 <= radius**2:
            half += 1
            rows |= excluded.narrow(-1, pad - half, width) | excluded.narrow(-1, pad + half, width)
        near |= rows.narrow(-2, pad - y, height) | rows.narrow(-2, pad + y, height)
    return ~near
