"""Fast paths for the CPU. Tests compare each with its portable version in `ops`."""

import os
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

Function = TypeVar("Function", bound=Callable[..., Any])
Layout = tuple[Sequence[int], Sequence[int]]

ROWS = 128
"""Each new shape costs oneDNN a new kernel, so counts of rows are rounded up to this."""
CACHED_KERNELS = 96
"""Enough for two sizes of image."""


def limit_kernel_caches() -> None:
    """Keep memory level over many sizes of image, unless the user has chosen these limits.

    By default oneDNN and torch each keep 1,024 kernels, which fragment the heap by 600 MB. Only the
    environment can set that, and only before the first convolution.
    """
    onednn = "ONEDNN_PRIMITIVE_CACHE_CAPACITY", "DNNL_PRIMITIVE_CACHE_CAPACITY"
    if not any(name in os.environ for name in onednn):
        for name in (onednn[0], "LRU_CACHE_CAPACITY"):
            os.environ.setdefault(name, str(CACHED_KERNELS))


def applies(tensor: Tensor) -> bool:
    """Whether NumPy can read the values: not on another device, nor in a traced graph."""
    return tensor.is_cpu and not torch.compiler.is_compiling()


def fast_path(fast: Callable[..., Any]) -> Callable[[Function], Function]:
    """Call `fast` in the decorated function's place, where that applies to the first argument."""

    def decorate(plain: Function) -> Function:
        @wraps(plain)
        def either(first: Tensor, *others: object) -> object:
            return (fast if applies(first) else plain)(first, *others)

        return cast(Function, either)

    return decorate


def peak_slots(peaks: Tensor, heights: Tensor, slots: int) -> tuple[Tensor, Tensor]:
    """The peaks can be counted here, so they get just the slots that they need."""
    found = [np.flatnonzero(row) for row in peaks.numpy()]  # skips runs of zeros, unlike torch
    counts = np.array([len(indices) for indices in found])
    valid = np.arange((counts.max() // ROWS + 1) * ROWS) < counts[:, None]
    index = np.zeros(valid.shape, np.int64)
    index[valid] = np.concatenate(found)
    return torch.from_numpy(index), torch.from_numpy(valid)


def windows(flat: Tensor, first: Tensor, size: int, width: int) -> Tensor:
    """A view of every run of `size` pixels needs an index for each row, not for each pixel."""
    rows = first[:, None] + torch.arange(0, size * width, width, device=first.device)
    return flat.detach().unfold(0, size, 1).index_select(0, rows.flatten()).view(-1, size, size)


def argmax(table: Tensor) -> Tensor:
    """NumPy's is vectorised, and torch's is not."""
    return torch.from_numpy(table.numpy().argmax(1))


def convolve(maps: Tensor, weight: Tensor, bias: Tensor | None, layout: Layout) -> Tensor:
    """`conv2d` gives a single small image to other code than a batch, which rounds differently."""
    has_onednn = torch.backends.mkldnn.is_available() and torch.backends.mkldnn.enabled
    if has_onednn and maps.dtype == torch.float32 and not torch.is_autocast_enabled("cpu"):
        return torch.mkldnn_convolution(maps, weight, bias, layout[1], layout[0], (1, 1), 1)
    return F.conv2d(maps, weight, bias, *layout)


def linear(rows: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """As a 1x1 convolution, which torch gives to oneDNN: up to twice the speed of MKL."""
    count, width = rows.shape
    rows = rows if count and not count % ROWS else F.pad(rows, (0, 0, 0, ROWS - count % ROWS))
    maps = rows.reshape(16, 1, -1, width).permute(0, 3, 1, 2)
    return F.conv2d(maps, weight[:, :, None, None], bias).permute(0, 2, 3, 1).flatten(0, 2)[:count]


def blend_rows(table: Tensor, index: Tensor, weights: Tensor) -> Tensor:
    """This never holds the rows that it blends. MPS has no such operator."""
    return F.embedding_bag(index, table, mode="sum", per_sample_weights=weights.to(table.dtype))


def shrink(image: Tensor, size: Sequence[int]) -> Tensor:
    """torch's own filter, which MPS lacks."""
    return F.interpolate(image[None], size, mode="bilinear", antialias=True)[0]
