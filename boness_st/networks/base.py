"""The interface of every network: candidates in, predictions out."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any, ClassVar

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._support import ops
from ..method.candidates import Candidates
from ..method.prediction import Prediction
from ..method.tiles import STRIDE

GRAY = 0.5, 0.25
"""The mean and the standard deviation of a photograph's grey values."""


class Network(nn.Module):
    """Predicts each candidate's expected measurement error."""

    name: ClassVar[str]
    """What weights files call this network."""

    halo: int
    """No prediction depends on pixels further away than this, a multiple of `STRIDE`."""

    reach: float = 0.0
    """How far a keypoint may move from its pixel on each axis; 0 keeps Shi-Tomasi's corner."""

    crowding: float = 0.0
    """The exponent with which detection raises the errors of corners near better ones."""

    @property
    def moves_keypoints(self) -> bool:
        return self.reach > 0

    def config(self) -> dict[str, Any]:
        """The constructor's arguments."""
        return {}

    def forward(self, candidates: Candidates) -> Prediction:
        raise NotImplementedError


class Conv(nn.Conv2d):
    """A convolution, padded so that it divides the size by exactly its stride."""

    def __init__(self, inputs: int, outputs: int, size: int = 3, stride: int = 1) -> None:
        super().__init__(inputs, outputs, size, stride, padding=(size - stride + 1) // 2)

    def forward(self, x: Tensor, add: Tensor | None = None, *, relu: bool = False) -> Tensor:
        """Plus `add`, which is used up unless it is `x`; and then through a ReLU."""
        return ops.convolve(x, self.weight, self.bias, (self.stride, self.padding), add, relu)

    def residual(self, x: Tensor) -> Tensor:
        return self(x, x, relu=True)


def autocast(device: torch.device, precision: str = "float32") -> AbstractContextManager[Any]:
    """Compute in `precision`, whatever autocast the caller has switched on."""
    if not torch.amp.is_autocast_available(device.type):
        return nullcontext()
    if precision == "float32":
        return torch.autocast(device.type, enabled=False)
    return torch.autocast(device.type, getattr(torch, precision))


def standardise(x: Tensor, mean: float, spread: float) -> Tensor:
    """Bring an input to about zero mean and unit spread, as layers learn best from."""
    return torch.rsub(x, -mean / spread, alpha=-1 / spread)  # (x - mean) / spread, in one pass


def gray_input(gray: Tensor, padding: str) -> Tensor:
    """(B, H, W) images as a first layer takes them: standardised, padded, (B, 1, H, W)."""
    padded = pad_to_stride(standardise(gray[:, None], *GRAY), padding)
    # One channel fits both layouts: these strides choose channels-last for all that follows.
    return padded[:, 0, :, :, None].permute(0, 3, 1, 2)


def pad_to_stride(maps: Tensor, mode: str = "replicate") -> Tensor:
    """Pad the right and the bottom of (B, C, H, W) up to multiples of `STRIDE`."""
    height, width = maps.shape[-2:]
    right = (width + STRIDE - 1) // STRIDE * STRIDE - width
    bottom = (height + STRIDE - 1) // STRIDE * STRIDE - height
    if not torch.compiler.is_compiling() and right == bottom == 0:
        return maps
    return F.pad(maps, (0, right, 0, bottom), mode=mode)
