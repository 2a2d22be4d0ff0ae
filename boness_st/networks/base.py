"""The interface of every network: candidates in, predictions out."""

from typing import Any, ClassVar, cast

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._support import ops
from ..detect.method.candidates import Candidates
from ..detect.method.prediction import Prediction

STRIDE = 16
"""Every network pools to this stride at most, so tiles that start on its multiples agree."""

GRAY = 0.5, 0.25
"""The mean and the standard deviation of a photograph's grey values."""


class Network(nn.Module):
    """Predicts each candidate's expected measurement error.

    To detect with a network of your own, derive from this, and pass it to `BoNeSSST` as `weights`:

        class Mine(Network):
            halo = 32

            def forward(self, candidates: Candidates) -> Prediction:
                errors = self.layers(candidates.gray[:, None])  # (B, 1, H, W), in pixels
                return Prediction.from_errors(candidates.read(errors)[:, 0])
    """

    name: ClassVar[str]
    """What weights files call this network."""

    halo: int
    """No prediction depends on pixels further away than this, a multiple of `STRIDE`."""

    reach: float = 0.0
    """How far a keypoint may move from its pixel on each axis; 0 keeps Shi-Tomasi's corner."""

    crowding: float = 0.0
    """The exponent with which detection raises the errors of corners near better ones."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.register_state_dict_post_hook(_record_config)
        self.register_load_state_dict_pre_hook(_check_config)

    @property
    def moves_keypoints(self) -> bool:
        return self.reach > 0

    @property
    def ranks_by_error(self) -> bool:
        """Whether its scores are the stability score, exp(-errors)."""
        return not self.moves_keypoints

    def config(self) -> dict[str, Any]:
        """The constructor's arguments."""
        return {}

    def forward(self, candidates: Candidates) -> Prediction:
        """A prediction for each of the M candidates, in their order.

        `candidates` holds the images too, and reads a map or a patch at each candidate. Its slots
        that are not `valid` need a finite prediction, which is then discarded.
        """
        raise NotImplementedError


def _record_config(network: Network, state: Any, prefix: str, metadata: dict[str, Any]) -> None:
    """Settings such as `crowding` decide the keypoints too, so they go with a `state_dict`."""
    metadata["config"] = network.config()


def _check_config(
    network: Network, state: Any, prefix: str, metadata: dict[str, Any], strict: bool, *lists: Any
) -> None:
    *_, errors = lists
    if metadata.get("config", network.config()) != network.config():
        errors.append(
            f"these tensors are from a network with the settings {metadata['config']}, and would "
            f"give other keypoints with {network.config()}: load them with weights= instead"
        )


class Conv(nn.Conv2d):
    """A convolution, padded so that it divides the size by exactly its stride."""

    def __init__(self, inputs: int, outputs: int, size: int = 3, stride: int = 1) -> None:
        super().__init__(inputs, outputs, size, stride, padding=(size - stride + 1) // 2)

    def forward(self, x: Tensor, add: Tensor | None = None, *, relu: bool = False) -> Tensor:
        """`relu(conv(x) + add)`."""
        layout = self.stride, cast(tuple[int, int], self.padding)
        result = ops.convolve(x, self.weight, self.bias, layout)
        result = result if add is None else result.add_(add)
        return result.relu_() if relu else result

    def residual(self, x: Tensor) -> Tensor:
        return self(x, x, relu=True)


def standardise(x: Tensor, mean: float, spread: float) -> Tensor:
    """Bring an input to about zero mean and unit spread, as layers learn best from."""
    return (x - mean) / spread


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
