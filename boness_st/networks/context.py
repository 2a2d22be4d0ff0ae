"""The small U-Net that tells a head what surrounds each candidate."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn


def conv(inputs: int, outputs: int, stride: int = 1) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, 3, stride, padding=1)


class Context(nn.Module):
    """Features at strides 4 and 8; the latter have been down to stride 16.

    `stem` is the stride that takes the input to stride 4. There is no normalisation layer, so a
    result depends neither on the mode nor on the rest of the image.
    """

    def __init__(self, inputs: int, stem: int, fine: int, middle: int, coarse: int) -> None:
        super().__init__()
        self.stem = nn.Conv2d(inputs, fine, stem, stride=stem)
        self.fine = conv(fine, fine)
        self.to_middle = conv(fine, middle, stride=2)
        self.middle = conv(middle, middle)
        self.to_coarse = conv(middle, coarse, stride=2)
        self.coarse = nn.ModuleList([conv(coarse, coarse), conv(coarse, coarse)])
        self.lift = nn.Conv2d(coarse, middle, 1)
        self.merge = conv(middle, middle)

    def forward(self, maps: Tensor) -> tuple[Tensor, Tensor]:
        fine = self.stem(maps.to(self.stem.weight.dtype)).relu_()
        fine = self.fine(fine.contiguous(memory_format=torch.channels_last)).relu_()
        middle = self.to_middle(fine).relu_()
        middle = self.middle(middle).add_(middle).relu_()
        coarse = self.to_coarse(middle).relu_()
        for layer in self.coarse:
            coarse = layer(coarse).add_(coarse).relu_()
        middle = F.interpolate(self.lift(coarse), scale_factor=2).add_(middle).relu_()
        return fine, self.merge(middle).relu_()
