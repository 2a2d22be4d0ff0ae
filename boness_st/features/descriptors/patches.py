"""Descriptors of 32x32 patches: HardNet, TFeat, or any module that takes them."""

from functools import partial
from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..._support.extras import require
from ...checkpoints.tensors import ARGUMENT, Weights, read_tensors, with_weights
from ...image import Raster
from ...image.raster import to_gray
from .base import KEYPOINT_SIZE, Descriptor, square

SIZE = 32
CHUNK = 256
BLOCK = 1024


class HardNetPS(nn.Module):
    """HardNet as trained on the PS data set (Mitra et al., 2018), which the paper used.

    Unlike kornia's, it has biases and affine batch norms, and none after the last layer.
    """

    def __init__(self) -> None:
        super().__init__()
        self.features = nn.Sequential()
        for inputs, outputs in pairwise([1, 32, 32, 64, 64, 128, 128]):
            convolution = nn.Conv2d(inputs, outputs, 3, 2 if outputs == 2 * inputs else 1, 1)
            self.features += nn.Sequential(convolution, nn.BatchNorm2d(outputs), nn.ReLU())
        self.features.append(nn.Conv2d(128, 128, 8))

    def forward(self, patches: Tensor) -> Tensor:
        mean, spread = (f(patches, (1, 2, 3), keepdim=True) for f in (torch.mean, torch.std))
        return self.features((patches - mean) / (spread + 1e-7))


def named_module(name: str, weights: Weights | None) -> nn.Module:
    """kornia's HardNet or TFeat; or HardNetPS, for a file of its weights."""
    if name == "HardNet" and weights and "features.0.bias" in read_tensors(weights)[0]:
        return with_weights(HardNetPS, HardNetPS, weights, ARGUMENT)
    kind = getattr(require("kornia.feature", "descriptors"), name)
    return with_weights(
        partial(kind, pretrained=False), partial(kind, pretrained=True), weights, ARGUMENT
    )


def cut_patches(raster: Raster, keypoints: Tensor, frames: Tensor | None = None) -> Tensor:
    """(N, 1, 32, 32) grey patches: one to one, or through frames. Edge pixels are repeated.

    Keypoints are taken a block of the image at a time, so a huge image is never float as a whole.
    """
    patches = keypoints.new_empty(len(keypoints), 1, SIZE, SIZE)
    offsets = square(SIZE, keypoints) - (SIZE - 1) / 2
    blocks = (keypoints.clamp_min(0) // BLOCK).long().cpu()
    for block in blocks.unique(dim=0) if len(blocks) else ():
        left, top = (max(int(start) * BLOCK - SIZE, 0) for start in block)
        rows, columns = (slice(start, start + BLOCK + 2 * SIZE) for start in (top, left))
        gray = to_gray(raster.window(rows, columns, keypoints.device))
        here = (blocks == block).all(1).nonzero()[:, 0].to(keypoints.device)
        centres = (keypoints[here] - keypoints.new_tensor([left, top]))[:, None, None]
        turned = offsets
        if frames is not None:  # by elements, as a matrix product might round to TF32
            turned = (frames[here, None, None] * offsets[:, :, None]).sum(-1)
        grid = centres + turned
        grid = 2 * grid.flatten(0, 1) / (grid.new_tensor(gray.shape[::-1]) - 1).clamp_min(1) - 1
        sampled = F.grid_sample(gray[None, None], grid[None].clamp_(-1, 1), align_corners=True)
        patches[here] = sampled.view(-1, 1, SIZE, SIZE)
    return patches


class PatchDescriptor(Descriptor[Raster]):
    """Runs a module from (B, 1, 32, 32) to (B, D) at keypoints."""

    keypoint_size = KEYPOINT_SIZE
    follows_frames = True

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module.eval()

    def describe(self, raster: Raster, keypoints: Tensor, frames: Tensor | None = None) -> Tensor:
        """(N, 2, 2) `frames` turn each patch, and scale it a little."""
        patches = cut_patches(raster, keypoints, frames)
        count = len(patches)
        # Without keypoints, a blank patch tells the descriptors' length.
        patches = patches if count else patches.new_zeros(1, 1, SIZE, SIZE)
        patches = patches.to(next(self.parameters(), patches).dtype)
        parts = [self.module(part).reshape(len(part), -1) for part in patches.split(CHUNK)]
        return F.normalize(torch.cat(parts)[:count].float())
