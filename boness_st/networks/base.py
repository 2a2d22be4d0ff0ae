"""The interface of every network, and the layers that they share."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._support import ops
from .._support.devices import autocast
from .._support.ops import replace
from ..detect.method.corners import Candidates

STRIDE = 16
"""Every network pools to this stride at most, so tiles that start on its multiples agree."""

GRAY = 0.5, 0.25
"""The mean and the standard deviation of a photograph's grey values."""

ERROR_SCALE = 2  # pixels for each unit of the raw output
ERROR_OFFSET = 3  # pixels at a raw output of zero
LOG_DEVIATIONS = -4, 4
MAX_CORRELATION = 0.98


class Prediction(NamedTuple):
    """Predictions for M candidates, in float32."""

    errors: Tensor  # (M,) in pixels; a linear output may fall below zero
    covariances: Tensor  # (M, 2, 2) in px²
    ranks: Tensor  # (M,) higher is better; unlike the scores it never saturates
    scores: Tensor  # (M,) in [0, 1], rising with the ranks
    offsets: Tensor | None = None  # (M, 2) from the pixel; None is Shi-Tomasi's step
    logits: Tensor | None = None  # (B, H, W) of the heatmap behind the offsets, for training
    merits: Tensor | None = None  # (M,) logits behind the ranks, for training
    features: Any = None  # dense maps that a descriptor may share

    @classmethod
    def from_errors(cls, errors: Tensor, covariances: Tensor | None = None) -> "Prediction":
        """Rank by the stability score (Eq. 5).

        The default covariance is the round one whose trace is the squared error (Eq. 8).
        """
        positive = errors.clamp_min(0)
        if covariances is None:
            variance = positive.square()[:, None, None] / 2 + 1e-6
            covariances = variance * torch.eye(2, device=errors.device, dtype=errors.dtype)
        return cls(errors, covariances, -errors, torch.exp(-positive))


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
        result = ops.convolve(x, self.weight, self.bias, self.stride[0], int(self.padding[0]))
        result = result if add is None else result.add_(add)
        return result.relu_() if relu else result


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


def gray_patches(
    candidates: Candidates, size: int, min_contrast: float
) -> tuple[Tensor, Tensor, Tensor]:
    """(M, size²) normalised patches, and the (M, 1) means and contrasts that were taken out."""
    padded = F.pad(candidates.gray, (size // 2,) * 4, mode="replicate")
    patch = candidates.patches(padded, size).flatten(1)
    mean = patch.mean(1, keepdim=True)
    contrast = torch.linalg.vector_norm(patch.sub_(mean), dim=1, keepdim=True)
    contrast = contrast / size + min_contrast
    return patch.div_(contrast), mean, contrast


class Head(nn.Module):
    """Features of M candidates, in parts of (M, C), to (M,) errors and (M, 2, 2) covariances.

    It also returns (M, extra) raw outputs, for the network to interpret.
    """

    def __init__(self, inputs: int, hidden: Sequence[int], extra: int = 0) -> None:
        super().__init__()
        self.hidden = nn.ModuleList(nn.Linear(a, b) for a, b in pairwise([inputs, *hidden]))
        self.output = nn.Linear(hidden[-1], 4 + extra)

    def forward(self, parts: Sequence[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        raw = self.raw(parts)
        return F.softplus(raw[0] * ERROR_SCALE + ERROR_OFFSET), to_covariances(raw[1:4]), raw[4:].T

    def raw(self, parts: Sequence[Tensor]) -> Tensor:
        """The (4 + extra, M) outputs of the last layer."""
        x = ops.join(*parts)
        layer: Any
        for layer in self.hidden:
            x = ops.linear(x, layer.weight, layer.bias).relu_()
        with autocast(x.device):  # half precision would make many candidates tie
            raw = ops.linear(x.float(), self.output.weight.float(), self.output.bias.float())
        return raw.T


def to_covariances(raw: Tensor) -> Tensor:
    """(3, M) to (M, 2, 2). Any two deviations and a correlation make a positive definite matrix."""
    sx, sy = raw[:2].clamp(*LOG_DEVIATIONS).exp().unbind()
    xy = MAX_CORRELATION * raw[2].tanh() * sx * sy
    return torch.stack([sx * sx, xy, xy, sy * sy], 1).reshape(-1, 2, 2)


class ResponseRanking(Network):
    """Ranks corners by their response. Its "errors" only carry that order; they are not pixels."""

    name = "shi-tomasi"
    halo = 16

    def forward(self, candidates: Candidates) -> Prediction:
        responses = candidates.responses()
        return replace(Prediction.from_errors(torch.log1p(1 / responses)), ranks=responses)
