"""The compact descriptor: a few layers on `refined`'s features, and a head at the keypoints."""

from collections.abc import Sequence
from typing import Any, cast

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._support import ops
from .._support.devices import autocast
from ..image.raster import to_gray
from .base import GRAY, Conv, pad_to_stride, standardise
from .refined import RefinedNetwork, TrunkMaps

TEACHER_LENGTH = 256
"""The head learns DISK's and ALIKED's descriptors, side by side."""
LENGTH = 128

PATCH = 9
PATCH_SPACING = 1.5
MIN_CONTRAST = 0.02
TAPS = 3, 2, 1
"""The side of the square of cells that a keypoint reads, at strides 4, 8 and 16."""
FIRST_CELL = 1.5
"""The pixel on which the first cell is centred, at each of those strides."""


class CompactNetwork(nn.Module):
    """Describes any keypoints. No layer looks at the whole image, so tiles agree.

    Args:
        trunk: the arguments of the `RefinedNetwork` whose features it reads. It stays frozen.
        channels: the widths at strides 4, 8 and 16.
        hidden: the head's width.
    """

    name = "compact"
    halo = 160
    projection: Tensor
    """(LENGTH, TEACHER_LENGTH): the principal axes of the teachers' descriptors."""

    def __init__(
        self,
        trunk: dict[str, Any] | None = None,
        channels: Sequence[int] = (32, 64, 96),
        hidden: int = 320,
    ) -> None:
        super().__init__()
        self.channels = channels
        self.trunk = RefinedNetwork(**trunk or {}).requires_grad_(False)
        fine, middle, coarse = channels
        given = self.trunk.channels
        self.from_colour = Conv(3, fine, 4, stride=4)
        self.from_local = Conv(self.trunk.local[1], fine, 2, stride=2)
        self.from_fine = Conv(given[0], fine, 1)
        self.to_middle = Conv(fine, middle, stride=2)
        self.from_middle = Conv(given[1], middle, 1)
        self.middle = Conv(middle, middle)
        self.to_coarse = Conv(middle, coarse, stride=2)
        self.from_coarse = Conv(given[2], coarse, 1)
        self.coarse = nn.ModuleList([Conv(coarse, coarse), Conv(coarse, coarse)])
        read = PATCH**2 + sum(side**2 * width for side, width in zip(TAPS, channels, strict=True))
        self.hidden = nn.Linear(read, hidden)
        self.output = nn.Linear(hidden, TEACHER_LENGTH)
        self.register_buffer("projection", torch.zeros(LENGTH, TEACHER_LENGTH))

    def config(self) -> dict[str, Any]:
        widths = {"channels": list(self.channels), "hidden": self.hidden.out_features}
        return {"trunk": self.trunk.config()} | widths

    def forward(self, images: Tensor, keypoints: Tensor) -> Tensor:
        """What training compares with the teachers: (B, K, TEACHER_LENGTH)."""
        gray = to_gray(images)
        hidden = self._hidden(images, gray, self.trunk.features(gray), keypoints)
        outputs = ops.linear(hidden, self.output.weight, self.output.bias)
        return outputs.float().unflatten(0, keypoints.shape[:2])

    def share_trunk(self, network: nn.Module) -> None:
        """If a detector's `network` equals the trunk, let one pass of it serve both."""
        theirs, ours = network.state_dict(), self.trunk.state_dict()
        alike = isinstance(network, RefinedNetwork) and theirs.keys() == ours.keys()
        if alike and all(torch.equal(theirs[name].cpu(), ours[name].cpu()) for name in ours):
            self.trunk = cast(RefinedNetwork, network)

    def describe(
        self,
        images: Tensor,
        gray: Tensor,
        features: TrunkMaps | None,
        keypoints: Tensor,
        frames: Tensor | None = None,
    ) -> Tensor:
        """(B, K, 2) keypoints to (B, K, LENGTH). `features` are the trunk's, if it has run."""
        if frames is not None:
            raise ValueError("compact describes upright, so it cannot follow oriented")
        hidden = self._hidden(images, gray, features or self.trunk.features(gray), keypoints)
        with autocast(images.device):
            axes = self.projection.float()
            weight, bias = axes @ self.output.weight.float(), axes @ self.output.bias.float()
            descriptors = F.normalize(ops.linear(hidden.float(), weight, bias))
        return descriptors.unflatten(0, keypoints.shape[:2])

    def _hidden(self, images: Tensor, gray: Tensor, given: TrunkMaps, keypoints: Tensor) -> Tensor:
        maps = zip(self._maps(images, given), (4, 8, 16), TAPS, strict=True)
        parts = [_cells(x, (keypoints - FIRST_CELL) / stride, side) for x, stride, side in maps]
        x = ops.join(_gray_patches(gray, keypoints), *parts)
        return ops.linear(x, self.hidden.weight, self.hidden.bias).relu_()

    def _maps(self, images: Tensor, given: TrunkMaps) -> tuple[Tensor, Tensor, Tensor]:
        colour = pad_to_stride(standardise(images, *GRAY), "constant").expand(-1, 3, -1, -1)
        colour = self.from_colour(colour.to(self.from_colour.weight.dtype))
        fine = _gate(self.from_fine(given.fine, self.from_local(given.local, colour)))
        middle = _gate(self.from_middle(given.middle, self.to_middle(fine)))
        middle = self.middle(middle, middle, relu=True)
        coarse = _gate(self.from_coarse(given.coarse, self.to_coarse(middle)))
        for layer in self.coarse:
            coarse = layer(coarse, coarse, relu=True)
        return fine, middle, coarse


def _gate(maps: Tensor) -> Tensor:
    """ReLU after normalising each cell by itself, which takes out most of the contrast."""
    cells = maps.permute(0, 2, 3, 1)
    return F.layer_norm(cells, cells.shape[-1:], eps=1e-3).relu_().permute(0, 3, 1, 2)


def _cells(maps: Tensor, centres: Tensor, side: int) -> Tensor:
    """A square of cells around (B, K, 2) places of (B, C, h, w) maps, read bilinearly."""
    batches, channels, height, width = maps.shape
    # Keypoints lie along the last axis until the end, as arithmetic on short axes is slow.
    first = (centres - (side - 1) / 2).permute(2, 0, 1).contiguous()  # (2, B, K)
    whole, both = first.floor(), torch.arange(2, device=maps.device)
    steps = torch.arange(side, device=maps.device)[:, None] + both
    x, y = whole.int()[:, None, None] + steps.int()[..., None, None]  # (side, 2, B, K)
    starts = torch.arange(batches, device=maps.device).int()[:, None] * height
    rows = (y.clamp(0, height - 1) + starts) * width
    index = rows[:, None, :, None] + x.clamp(0, width - 1)[:, None]  # (side, side, 2, 2, B, K)
    across, down = torch.stack([1 - (first - whole), first - whole], 1)
    weights = (down[:, None] * across).reshape(4, -1).T.repeat(1, side * side)
    index = index.reshape(4 * side * side, -1).T
    table = maps.permute(0, 2, 3, 1).reshape(-1, channels)
    read = ops.blend_rows(table, index.reshape(-1, 4), weights.reshape(-1, 4))
    return read.view(-1, side * side * channels)


def _gray_patches(gray: Tensor, keypoints: Tensor) -> Tensor:
    """(B K, PATCH²) around the keypoints, without their mean and contrast."""
    height, width = gray.shape[1:]
    steps = (torch.arange(PATCH, device=gray.device).float() - PATCH // 2) * PATCH_SPACING
    x = (2 * (keypoints[..., :1] + steps).clamp(0, width - 1) + 1) / width - 1
    y = (2 * (keypoints[..., 1:] + steps).clamp(0, height - 1) + 1) / height - 1
    grid = torch.stack(torch.broadcast_tensors(x[:, :, None], y[..., None]), -1).flatten(2, 3)
    patches = F.grid_sample(gray[:, None], grid, align_corners=False).view(-1, PATCH**2)
    patches = patches - patches.mean(1, keepdim=True)
    return patches / (torch.linalg.vector_norm(patches, dim=1, keepdim=True) / PATCH + MIN_CONTRAST)
