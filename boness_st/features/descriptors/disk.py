"""DISK's descriptors (Tyszkiewicz et al., 2020), computed only at the keypoints."""

from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..._support.devices import send
from ..._support.extras import require
from ..._support.ops import resize_points
from ...checkpoints.tensors import ARGUMENT, Weights, with_weights
from ...image import Raster
from .base import MAX_SIZE, Descriptor, bilinear, square, zoom_to

KERNEL = 5
CHUNK = 512


class Trunk(NamedTuple):
    """What the last block takes, before it is upsampled, joined and normalised."""

    coarse: Tensor  # (1, 64, H / 2, W / 2)
    skip: Tensor  # (1, 16, H, W)
    scale: Tensor  # (80,) the instance norm, as a factor and a term
    shift: Tensor
    zoom: Tensor  # (2,) the described image's size over the given one's


class DiskDescriptor(Descriptor[Trunk]):
    """Equal to kornia's dense map of the zero-padded image, read bilinearly and normalised.

    The last block, at full resolution, is most of DISK's work and memory. Here it is evaluated
    only on the 6x6 pixels that each keypoint's descriptor depends on.
    """

    def __init__(
        self, weights: Weights | None, max_size: int | None = MAX_SIZE, argument: str = ARGUMENT
    ) -> None:
        super().__init__()
        disk = require("kornia.feature", "descriptors").DISK
        self.unet: Any = with_weights(disk, disk.from_pretrained, weights, argument).unet
        self.unet.to(memory_format=torch.channels_last)
        self.max_size = max_size

    def prepare(self, raster: Raster) -> Trunk:
        weight = next(self.parameters())
        small = raster.shrunk(self.max_size, weight.device)
        x = small.window(device=weight.device).to(weight.dtype).expand(1, 3, -1, -1)
        # The instance norm needs more than one pixel at the coarsest level.
        right, bottom = (max(-side % 16, 32 - side) for side in small.size)
        x = F.pad(x, (0, right, 0, bottom)).contiguous(memory_format=torch.channels_last)
        skips = []
        for downsample, block in self.unet.path_down:
            x = _run(block, downsample(x))
            skips.append(x)
        for up, skip in zip(self.unet.path_up[:-1], skips[-2::-1], strict=False):
            x = _run(up.conv, torch.cat([up.upsample(x), skip], 1))
        means, variances = zip(_upsampled_moments(x), _moments(skips[0]), strict=True)
        scale = (torch.cat(variances) + self.unet.path_up[-1].conv[0].eps).rsqrt()
        zoom = zoom_to(small, raster, x.device)
        return Trunk(x, skips[0], scale, -torch.cat(means) * scale, zoom)

    def describe(self, trunk: Trunk, keypoints: Tensor) -> Tensor:
        positions = resize_points(keypoints, trunk.zoom)
        parts = [self._read(trunk, part) for part in positions.split(CHUNK)]
        return F.normalize(torch.cat(parts).float())

    def heatmap(self, trunk: Trunk) -> Tensor:
        """DISK's own detection scores, (H, W) over the padded image."""
        up = self.unet.path_up[-1]
        _, gate, _, convolution = up.conv
        x = torch.cat([up.upsample(trunk.coarse), trunk.skip], 1)
        x = gate(x.mul_(trunk.scale[:, None, None]).add_(trunk.shift[:, None, None]))
        # A convolution to one channel is slow. This is one to each of its taps, and then their sum.
        taps = F.conv2d(x, convolution.weight[128].flatten(1).T[:, :, None, None])[0]
        taps, (height, width) = F.pad(taps, (KERNEL // 2,) * 4), x.shape[2:]
        shifted = (tap[i // KERNEL :, i % KERNEL :][:height, :width] for i, tap in enumerate(taps))
        return sum(shifted, convolution.bias[128]).float()

    def _read(self, trunk: Trunk, positions: Tensor) -> Tensor:
        _, gate, _, convolution = self.unet.path_up[-1].conv
        limits = send(torch.tensor(trunk.skip.shape[:1:-1], device="cpu"), positions.device) - 1
        positions = torch.minimum(positions.clamp_min(0), limits)
        whole = positions.floor()
        pixels = (whole[:, None, None] + square(KERNEL + 1, whole) - KERNEL // 2).reshape(-1, 2)
        coarse = bilinear(trunk.coarse, pixels / 2 - 0.25)
        x = torch.cat([coarse, bilinear(trunk.skip, pixels)], 1)
        inside = ((pixels >= 0) & (pixels <= limits)).all(1, keepdim=True)
        x = gate(torch.addcmul(trunk.shift, x, trunk.scale)).mul_(inside)
        x = x.view(len(positions), KERNEL + 1, KERNEL + 1, len(trunk.scale))
        # The convolution is linear, so blending its inputs equals blending its outputs.
        right, down = (positions - whole).to(x.dtype).T[..., None, None, None]
        x = torch.lerp(x[:, :-1], x[:, 1:], down)
        x = torch.lerp(x[:, :, :-1], x[:, :, 1:], right)
        weight = convolution.weight[:128].permute(0, 2, 3, 1).flatten(1)
        return F.linear(x.flatten(1), weight, convolution.bias[:128])


def _run(block: Any, x: Tensor) -> Tensor:
    """One of kornia's blocks. torch's instance norm would leave the fast channels-last layout."""
    norm, gate, _, convolution = block
    if isinstance(norm, nn.InstanceNorm2d):
        mean, variance = _moments(x)
        x = gate(F.batch_norm(x, mean, variance, eps=norm.eps))
    return convolution(x)


def _moments(x: Tensor) -> tuple[Tensor, Tensor]:
    """Each channel's mean and variance."""
    rows = x[0].permute(1, 2, 0)
    mean = rows.mean(0).mean(0)
    return mean, _mean_square(rows - mean)


def _mean_square(rows: Tensor) -> Tensor:
    return rows.square_().mean(0).mean(0)


def _upsampled_moments(x: Tensor) -> tuple[Tensor, Tensor]:
    """`_moments` of x upsampled bilinearly by two, without making that map.

    Along one axis, upsampling keeps the mean, and takes 3/16 of each squared difference between
    neighbours off the sum of squares. In two, that rule is applied to itself.
    """
    mean, variance = _moments(x)
    rows = x[0].permute(1, 2, 0)
    down, across = rows.diff(dim=0), rows.diff(dim=1)
    both = down.diff(dim=1)
    for differences, weight in ((down, -3 / 16), (across, -3 / 16), (both, 9 / 256)):
        share = weight * differences.numel() / rows.numel()
        variance = variance + _mean_square(differences) * share
    return mean, variance
