"""The invariant descriptor and its compass: small layers on a few hundred samples of an image.

There is no dense network, so the samples can turn with a keypoint, and the cost follows the number
of keypoints. `native/steps/descriptor.h` does the same in C.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._support.devices import autocast, send

LENGTH = 64
HALO = 112
"""No descriptor reads further than this, also in a frame that is a quarter larger."""
BINS = 16
STRIDES = 1, 2, 4, 8, 4, 8
"""The maps' strides: four octaves of the image, and two of its gradient's magnitude."""
MIN_CONTRAST = 0.004
MIN_GRADIENT = 0.002
DIFFERENCES = 0.55, 1 / 1.7
"""The mean and the spread of the absolute differences between normalised samples."""

Maps = Sequence[Tensor]
Pattern = Sequence[tuple[int, list[tuple[float, float]]]]
"""For each part: the map that it reads, and its (x, y) offsets in pixels of the image."""


def _ring(radius: float) -> list[tuple[float, float]]:
    angles = (2 * math.pi * index / BINS for index in range(BINS))
    return [(radius * math.cos(angle), radius * math.sin(angle)) for angle in angles]


def _grid(side: int, step: float) -> list[tuple[float, float]]:
    along = [(index - (side - 1) / 2) * step for index in range(side)]
    return [(x, y) for y in along for x in along]


RINGS: Pattern = (0, _ring(2.2)), (1, _ring(4) + _ring(7)), (2, _ring(11))
GRIDS: Pattern = (
    *((octave, _grid(8, 1.5 * 2**octave)) for octave in range(4)),
    (4, _grid(6, 5)),
    (5, _grid(6, 12)),
)


def octaves(gray: Tensor) -> Maps:
    """The (B, h, w) maps of (B, H, W) images. Cell i of each lies on pixel i times its stride."""
    padded = F.pad(gray, (1, 1, 1, 1), mode="replicate")
    across, down = padded[:, 1:-1, 2:] - padded[:, 1:-1, :-2], padded[:, 2:] - padded[:, :-2]
    gradient = _halved(_halved((across.square() + down[..., 1:-1].square()).sqrt() / 2))
    maps = [gray]
    for _ in range(3):
        maps.append(_halved(maps[-1]))
    return [*maps, gradient, _halved(gradient)]


def _halved(maps: Tensor) -> Tensor:
    """The binomial filter of a Gaussian pyramid. A convolution might round to TF32."""
    x = F.pad(maps, (2, 2, 2, 2), mode="replicate")
    x = (x[:, :-4:2] + x[:, 4::2]) + 4 * (x[:, 1:-3:2] + x[:, 3:-1:2]) + 6 * x[:, 2:-2:2]
    outer, inner = x[..., :-4:2] + x[..., 4::2], x[..., 1:-3:2] + x[..., 3:-1:2]
    return (outer + 4 * inner + 6 * x[..., 2:-2:2]) / 256


def rotations(angles: Tensor) -> Tensor:
    """(..., 2, 2) frames, whose columns are the x and y axes turned by `angles`."""
    cos, sin = angles.cos(), angles.sin()
    return torch.stack([torch.stack([cos, -sin], -1), torch.stack([sin, cos], -1)], -2)


def sample(maps: Maps, pattern: Pattern, keypoints: Tensor, frames: Tensor) -> Tensor:
    """(B, K, samples): a pattern at (B, K, 2) keypoints, through their (B, K, 2, 2) frames."""
    parts = []
    for which, offsets in pattern:
        table = torch.tensor(offsets, dtype=torch.float32, device="cpu").T.contiguous()
        (u, v), grid = send(table, keypoints.device), []
        for axis in (0, 1):
            length, row = maps[which].shape[2 - axis], frames[..., axis, :]
            step = 2 / (STRIDES[which] * length)  # a pixel, in the coordinates of `grid_sample`
            centres, row = keypoints[..., axis, None] * step + (1 / length - 1), row * step
            places = torch.addcmul(centres, row[..., :1], u).addcmul_(row[..., 1:], v)
            grid.append(places.clamp_(1 / length - 1, 1 - 1 / length))
        places = torch.stack(grid, 1).movedim(1, -1)
        parts.append(F.grid_sample(maps[which][:, None], places, align_corners=False))
    return torch.cat(parts, -1)[:, 0]


def _normalised(samples: Tensor) -> tuple[Tensor, Tensor]:
    """The samples without their mean and contrast; and that contrast."""
    samples = samples - samples.mean(-1, keepdim=True)
    contrast = samples.square().mean(-1, keepdim=True).sqrt() + MIN_CONTRAST
    return samples / contrast, contrast


class Compass(nn.Module):
    """A histogram of directions, from four rings of samples.

    Its layers are circular convolutions along the rings, so the histogram turns with the image.
    """

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        self.first = nn.Linear(4 * BINS, width)
        self.second = nn.Linear(3 * width, width)
        self.last = nn.Linear(width, 1)

    def forward(self, rings: Tensor) -> Tensor:
        """(..., 4 BINS) samples to (..., BINS) log-probabilities."""
        kernel = self.first.weight.unflatten(1, (4, BINS))
        turned = torch.cat([kernel.roll(turn, 2) for turn in range(BINS)]).flatten(1)
        x = F.linear(_normalised(rings)[0].to(kernel.dtype), turned, self.first.bias.repeat(BINS))
        x = x.relu_().unflatten(-1, (BINS, -1))
        x = self.second(torch.cat([x.roll(1, -2), x, x.roll(-1, -2)], -1)).relu_()
        return self.last(x)[..., 0].float().log_softmax(-1)

    def angles(self, maps: Maps, keypoints: Tensor, sizes: Tensor | None = None) -> Tensor:
        """(B, K) in [0, 2π). `sizes` enlarges each keypoint's rings."""
        frames = rotations(torch.zeros_like(keypoints[..., 0]))
        frames = frames if sizes is None else frames * sizes[..., None, None]
        return peak(self(sample(maps, RINGS, keypoints, frames)))


def peak(histograms: Tensor) -> Tensor:
    """The angle in [0, 2π) of each histogram: the mean of its highest bin and four beside it."""
    best = histograms.argmax(-1, keepdim=True)
    around = torch.arange(-2, 3, device=histograms.device)
    wrapped = torch.cat([histograms[..., -2:], histograms, histograms[..., :2]], -1)
    bins = best[..., 0] + (wrapped.gather(-1, best + around + 2).softmax(-1) * around).sum(-1)
    bins = torch.where(bins < 0, bins + BINS, bins)
    return torch.where(bins < BINS, bins, 0) * (2 * math.pi / BINS)


class InvariantNetwork(nn.Module):
    """Describes a keypoint by six grids of samples, which its angle turns."""

    name = "invariant"
    halo = HALO
    trunk = None
    """It reads no other network's features."""

    def __init__(self) -> None:
        super().__init__()
        self.compass = Compass()
        self.gray = nn.ModuleList(nn.Linear(8 * 8 + 2 * 7 * 8, 64) for _ in range(4))
        self.gradient = nn.ModuleList(nn.Linear(6 * 6, 32) for _ in range(2))
        self.hidden = nn.Linear(4 * 64 + 2 * 32 + len(GRIDS), 192)
        self.output = nn.Linear(192, LENGTH)

    def config(self) -> dict[str, Any]:
        return {}

    def forward(self, samples: Tensor) -> Tensor:
        """Samples of `GRIDS` to descriptors. For training, those of `RINGS` to histograms."""
        if samples.shape[-1] == 4 * BINS:
            return self.compass(samples)
        parts: list[Tensor] = []
        contrasts, dtype = [], self.hidden.weight.dtype
        grids = samples.split([len(offsets) for _, offsets in GRIDS], -1)
        for layer, grid in zip((*self.gray, *self.gradient), grids, strict=True):
            is_gray = len(parts) < len(self.gray)
            x, contrast = _normalised(grid if is_gray else (grid + MIN_GRADIENT).sqrt())
            parts.append(layer((_with_differences(x) if is_gray else x).to(dtype)).relu_())
            contrasts.append(contrast.log())
        relative = torch.cat(contrasts, -1)
        parts.append((relative - relative.mean(-1, keepdim=True)).to(parts[0].dtype))
        hidden = self.hidden(torch.cat(parts, -1)).relu_()
        with autocast(samples.device):
            return F.normalize(self.output(hidden.to(dtype)).float(), dim=-1)

    def describe(
        self,
        images: Tensor,
        gray: Tensor,
        features: Maps | None,
        keypoints: Tensor,
        frames: Tensor | None = None,
    ) -> Tensor:
        """(B, K, 2) keypoints to (B, K, LENGTH). `features` are any `octaves` at hand."""
        frames = rotations(torch.zeros_like(keypoints[..., 0])) if frames is None else frames
        return self(sample(features or octaves(gray), GRIDS, keypoints, frames))


def _with_differences(grid: Tensor) -> Tensor:
    """An 8x8 grid, and the sizes of the differences down its columns and along its rows."""
    square = grid.unflatten(-1, (8, 8))
    down, across = square[..., 1:, :] - square[..., :-1, :], square[..., 1:] - square[..., :-1]
    sizes = torch.cat([down.flatten(-2), across.flatten(-2)], -1).abs()
    return torch.cat([grid, (sizes - DIFFERENCES[0]) / DIFFERENCES[1]], -1)
