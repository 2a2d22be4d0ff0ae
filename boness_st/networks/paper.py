"""The paper's U-Net, under the parameter names of the authors' checkpoints."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._support import ops
from .._support.devices import autocast
from ..detect.method.corners import Candidates
from .base import Conv, Network, Prediction, pad_to_stride


class _BatchNorm(nn.BatchNorm2d):
    """Learns only while gradients are on, so that detecting never changes the network."""

    def forward(self, x: Tensor) -> Tensor:
        if torch.is_grad_enabled():
            return super().forward(x)
        return F.batch_norm(x, self.running_mean, self.running_var, self.weight, self.bias)


def _pair(inputs: int, middle: int, outputs: int) -> list[nn.Module]:
    """Two convolutions with nothing between them. The nesting gives the authors' names."""
    return [nn.Sequential(Conv(inputs, middle)), nn.Sequential(Conv(middle, outputs))]


def _down(inputs: int, outputs: int) -> nn.Sequential:
    gate = [_BatchNorm(inputs), nn.ReLU(inplace=True), nn.MaxPool2d(2)]
    return nn.Sequential(*gate, *_pair(inputs, outputs, outputs))


class _Up(nn.Module):
    def __init__(self, skip: int, outputs: int) -> None:
        super().__init__()
        self.up_conv = nn.Sequential(
            _BatchNorm(64), nn.ReLU(inplace=True), nn.ConvTranspose2d(64, 64, 2, stride=2)
        )
        self.conv = nn.Sequential(*_pair(64 + skip, 64 + skip, outputs))

    def forward(self, coarse: Tensor, skip: Tensor) -> Tensor:
        return self.conv(torch.cat([self.up_conv(coarse), skip], 1))


class PaperNetwork(Network):
    """926,001 parameters, RGB in. `forward` folds the last block; `dense` is the plain pass."""

    name = "paper"
    halo = 112

    def __init__(self) -> None:
        super().__init__()
        first = nn.Sequential(*_pair(3, 16, 16))
        self.down_layers = nn.ModuleList(
            [first, _down(16, 32), _down(32, 64), _down(64, 64), _down(64, 64)]
        )
        self.up_layers = nn.ModuleList([_Up(64, 64), _Up(64, 64), _Up(32, 64), _Up(16, 1)])

    def dense(self, image: Tensor) -> Tensor:
        """The network as published: (B, 3, H, W), sides multiples of 16, to (B, 1, H, W)."""
        return self.up_layers[-1](*self._trunk(image))

    def forward(self, candidates: Candidates) -> Prediction:
        dtype = next(self.parameters()).dtype
        image = pad_to_stride(candidates.image).to(dtype).expand(-1, 3, -1, -1)
        coarse, skip = self._trunk(image.contiguous(memory_format=torch.channels_last))
        with autocast(image.device):
            coarse_kernel, skip_kernel, bias = self._fold_last_block()
        norm, gate, _ = self.get_submodule("up_layers.3.up_conv").children()
        quarters = candidates.read(ops.convolve(gate(norm(coarse)), coarse_kernel, None, 1, 1), 2)
        quarter = candidates.y % 2 * 2 + candidates.x % 2
        from_coarse = quarters.gather(1, quarter[:, None])
        from_skip = candidates.read(ops.convolve(skip, skip_kernel, None, 1, 2))
        return Prediction.from_errors((from_coarse.float() + from_skip.float() + bias)[:, 0])

    def _trunk(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The two inputs of the last block."""
        skips = []
        for down in self.down_layers:
            x = down(x)
            skips.append(x)
        for level in range(3):
            x = self.up_layers[level](x, skips[3 - level])
        return x, skips[0]

    def _fold_last_block(self) -> tuple[Tensor, Tensor, Tensor]:
        """The last block is half of all the work, and linear after its ReLU.

        Its pair equals one 5x5 convolution. On the upsampled channels, that and the transposed
        convolution equal one 3x3 convolution at half resolution, with an output for each pixel of
        a 2x2 cell. This is exact from 2 px inside the edge, where the candidates are.
        """
        p = dict(self.up_layers[-1].named_parameters())
        last = p["conv.1.0.weight"]
        kernel = F.conv_transpose2d(last, p["conv.0.0.weight"])  # (1, 80, 5, 5)
        on_up, on_skip = kernel[:, :64], kernel[:, 64:]
        spread = F.conv_transpose2d(p["up_conv.2.weight"], on_up.transpose(0, 1).flip(2, 3))
        on_coarse = F.pixel_unshuffle(spread, 2).flip(2, 3).transpose(0, 1)  # (4, 64, 3, 3)
        bias = (
            p["conv.1.0.bias"]
            + last.sum((0, 2, 3)) @ p["conv.0.0.bias"]
            + on_up.sum((0, 2, 3)) @ p["up_conv.2.bias"]
        )
        return on_coarse, on_skip, bias
