"""The small U-Net that tells a head what surrounds each candidate."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .base import Conv


class Context(nn.Module):
    """Features at strides 4, 8 and 16. Those at 8 have been down to 16 and back.

    `stem` is the stride that takes the input to stride 4. There is no normalisation layer, so a
    result depends neither on the mode nor on the rest of the image.
    """

    def __init__(self, inputs: int, stem: int, fine: int, middle: int, coarse: int) -> None:
        super().__init__()
        self.stem = Conv(inputs, fine, stem, stride=stem)
        self.fine = Conv(fine, fine)
        self.to_middle = Conv(fine, middle, stride=2)
        self.middle = Conv(middle, middle)
        self.to_coarse = Conv(middle, coarse, stride=2)
        self.coarse = nn.ModuleList([Conv(coarse, coarse), Conv(coarse, coarse)])
        self.lift = Conv(coarse, middle, 1)
        self.merge = Conv(middle, middle)

    def forward(self, maps: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        fine = self.stem(maps.to(self.stem.weight.dtype), relu=True)
        fine = self.fine(fine.contiguous(memory_format=torch.channels_last), relu=True)
        middle = self.to_middle(fine, relu=True)
        middle = self.middle.residual(middle)
        coarse = self.to_coarse(middle, relu=True)
        for layer in self.coarse:
            coarse = layer(coarse, coarse, relu=True)
        middle = F.interpolate(self.lift(coarse), scale_factor=2).add_(middle).relu_()
        return fine, self.merge(middle, relu=True), coarse
