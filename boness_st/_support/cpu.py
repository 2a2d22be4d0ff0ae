"""Fast paths for the CPU. Tests compare each with its portable version in `ops`."""

from collections.abc import Callable, Sequence
from functools import cache, wraps
from itertools import accumulate
from typing import Any, TypeVar, cast

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from . import onednn

Function = TypeVar("Function", bound=Callable[..., Any])

ROWS = 128
"""Each new shape costs oneDNN a new kernel, so counts of rows are rounded up to this."""


def applies(tensor: Tensor) -> bool:
    """Whether NumPy can read the values: not on another device, nor in a traced graph."""
    return tensor.is_cpu and not torch.compiler.is_compiling()


def fast_path(fast: Callable[..., Any]) -> Callable[[Function], Function]:
    """Call `fast` in the decorated function's place, where that applies to the first argument."""

    def decorate(plain: Function) -> Function:
        @wraps(plain)
        def either(first: Tensor, *others: Any) -> Any:
            return (fast if applies(first) else plain)(first, *others)

        return cast(Function, either)

    return decorate


def is_peak(values: Tensor, earlier: Tensor, later: Tensor) -> Tensor:
    """NumPy's comparisons are vectorised, and torch's are not."""
    centre, before, after = (x.detach().numpy() for x in (values, earlier, later))
    return torch.from_numpy((centre > before) & (centre >= after))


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
    rows = first[:, None] + torch.arange(0, size * width, width)
    return flat.detach().unfold(0, size, 1).index_select(0, rows.flatten()).view(-1, size, size)


def best_first(ranks: Tensor) -> Tensor:
    """NumPy's vectorised sort is not stable, so each key is the rank's bits and then the index."""
    bits = (0 - ranks.detach().numpy()).view(np.int32).astype(np.int64)
    keys = np.where(bits < 0, bits ^ 0x7FFFFFFF, bits) << 32 | np.arange(bits.shape[-1])
    return torch.from_numpy(np.sort(keys) & 0xFFFFFFFF)


def argmax(table: Tensor) -> Tensor:
    """NumPy's is vectorised, and torch's is not."""
    return torch.from_numpy(table.numpy().argmax(1))


def convolve(
    maps: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    layout: Any,
    add: Tensor | None = None,
    relu: bool = False,
) -> Tensor:
    """torch gives a single small image to other code than a batch, which rounds differently."""
    if onednn.can_fuse(maps):
        return onednn.convolve(maps, weight, bias, layout, add, relu)
    if onednn.is_usable(maps):
        result = torch.mkldnn_convolution(maps, weight, bias, layout[1], layout[0], (1, 1), 1)
    else:
        result = F.conv2d(maps, weight, bias, *layout)
    result = result if add is None else result.add_(add)
    return result.relu_() if relu else result


def join(*parts: Tensor) -> Tensor:
    """`cat` runs on one thread, and a copy on all."""
    widths = [part.shape[1] for part in parts]
    joined = parts[-1].new_empty(len(parts[0]), sum(widths))
    for part, end in zip(parts, accumulate(widths), strict=True):
        joined[:, end - part.shape[1] : end] = part
    return joined


def linear(rows: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """As a 1x1 convolution, which torch gives to oneDNN: up to twice the speed of MKL."""
    return _as_rows(F.conv2d(_as_maps(rows), weight[:, :, None, None], bias), len(rows))


def hidden_layer(rows: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    if not onednn.can_fuse(rows):
        return linear(rows, weight, bias).relu_()
    maps = onednn.convolve(_as_maps(rows), weight, bias, ((1, 1), (0, 0)), None, relu=True)
    return _as_rows(maps, len(rows))


def _as_maps(rows: Tensor) -> Tensor:
    count, width = rows.shape
    rows = rows if count and not count % ROWS else F.pad(rows, (0, 0, 0, ROWS - count % ROWS))
    return rows.reshape(16, 1, -1, width).permute(0, 3, 1, 2)


def _as_rows(maps: Tensor, count: int) -> Tensor:
    return maps.permute(0, 2, 3, 1).flatten(0, 2)[:count]


def normalise_rows(rows: Tensor, eps: float) -> Tensor:
    """torch's layer norm is slow on short rows."""
    if torch.is_grad_enabled() or rows.dtype != torch.float32:
        return F.layer_norm(rows, rows.shape[-1:], eps=eps)
    rows = rows.sub_(rows.mean(-1, keepdim=True))
    lengths = torch.linalg.vector_norm(rows, dim=-1, keepdim=True)
    return rows.mul_(lengths.square_().div_(rows.shape[-1]).add_(eps).rsqrt_())


def blend_rows(table: Tensor, index: Tensor, weights: Tensor) -> Tensor:
    """This never holds the rows that it blends. MPS has no such operator."""
    return F.embedding_bag(index, table, mode="sum", per_sample_weights=weights.to(table.dtype))


def shrink(image: Tensor, size: Sequence[int]) -> Tensor:
    """torch's own filter, which MPS lacks."""
    return F.interpolate(image[None], size, mode="bilinear", antialias=True)[0]


@cache
def keep_freed_memory() -> None:
    """Let glibc reuse a detection's buffers, instead of paging them in anew at every call.

    It keeps up to twice the largest block that was ever freed, counting blocks under 32 MiB. This
    one is never touched, so it costs nothing, and it has no effect with other allocators.
    """
    torch.empty(2**25 - 2**16, dtype=torch.uint8, device="cpu")
