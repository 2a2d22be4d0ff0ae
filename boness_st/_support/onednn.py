"""Inference on x86 processors: a layer, its sum and its ReLU in one pass, with packed weights."""

from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

_packed = WeakIdKeyDictionary()


@cache
def _has_operators() -> bool:
    """They are those that torch's own compiler calls, and are not public."""
    names = "_convolution_pointwise", "_convolution_pointwise_", "_reorder_convolution_weight"
    x86 = torch.backends.cpu.get_cpu_capability().startswith("AVX")
    return x86 and all(hasattr(torch.ops.mkldnn, name) for name in names)


def is_usable(maps: Tensor) -> bool:
    """Whether oneDNN is there, and the precision is float32."""
    available = torch.backends.mkldnn.is_available() and bool(torch.backends.mkldnn.enabled)
    return available and maps.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")


def can_fuse(maps: Tensor) -> bool:
    return not torch.is_grad_enabled() and is_usable(maps) and _has_operators()


def convolve(
    maps: Tensor, weight: Tensor, bias: Tensor | None, layout: Any, add: Tensor | None, relu: bool
) -> Tensor:
    """As `ops.convolve`. A linear layer's weight serves as a 1x1 kernel."""
    stride, padding = layout
    geometry = padding, stride, (1, 1), 1
    packed = _pack(weight, geometry, maps.shape, residual=add is maps)
    operators = torch.ops.mkldnn
    if add is None or add is maps:
        activation = "relu" if relu else "none"
        return operators._convolution_pointwise(maps, packed, bias, *geometry, activation, [], "")
    add = add.contiguous(memory_format=torch.channels_last)
    return operators._convolution_pointwise_.binary(
        add, maps, packed, bias, *geometry, "add", 1.0, "relu" if relu else None, [], None
    )


def _pack(weight: Tensor, geometry: Any, shape: torch.Size, *, residual: bool) -> Tensor:
    """The weight in oneDNN's layout. It is packed anew whenever its values have changed."""
    state = weight.detach().numpy().tobytes(), geometry, residual
    known, packed = _packed.get(weight, (None, None))
    if known != state:
        kernel = weight.detach().clone()
        kernel = kernel if kernel.ndim == 4 else kernel[..., None, None]
        if residual:  # adding the input is adding the identity to the kernel's centre
            kernel[:, :, kernel.shape[2] // 2, kernel.shape[3] // 2].diagonal().add_(1)
        packed = torch.ops.mkldnn._reorder_convolution_weight(kernel, *geometry, list(shape))
        _packed[weight] = state, packed
    return packed
