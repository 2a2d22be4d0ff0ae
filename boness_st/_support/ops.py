"""Small tensor operations that run on any device and in ONNX, without a host synchronisation.

Some have a fast path for the CPU, which a test compares with the portable one.
"""

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import torch
import torch.nn.functional as F
from numpy import ndarray
from torch import Tensor

Array = TypeVar("Array", Tensor, ndarray)
Record = TypeVar("Record")

MAX_TOP_K = 3840
"""The largest K of a TopK in TensorRT."""
ROWS = 128
"""Each new shape costs oneDNN a new kernel, so counts of rows are rounded up to this."""


def on_host(tensor: Tensor) -> bool:
    """Whether NumPy can read the values: not on another device, nor in a traced graph."""
    return tensor.is_cpu and not torch.compiler.is_compiling()


def replace(record: Record, **changes: object) -> Record:
    """Copy a named tuple or a dataclass with changes. torch 2.6 cannot compile their own ways."""
    names = type(record).__match_args__  # type: ignore[attr-defined]
    fields = {name: getattr(record, name) for name in names}
    fields.update(changes)
    return type(record)(**fields)


def as_rows(values: object, name: str, width: int | None = None) -> Tensor:
    """A user's (N, C) or (1, N, C) tensor, array or list as a tensor."""
    if not isinstance(values, Tensor):
        values = torch.from_numpy(np.array(values, order="C"))
    if values.shape == (0,) and width:
        values = values.view(0, width)
    shaped = values.ndim >= 2 and values.shape[:-2] in ((), (1,))
    if not shaped or values.shape[-1] != (width or values.shape[-1]):
        wanted = f"(N, {width or 'D'}) or (1, N, {width or 'D'})"
        raise ValueError(f"{name} must be {wanted}, not {tuple(values.shape)}")
    return values.detach()


def resize_points(points: Array, scale: Array | float) -> Array:
    """Where (..., 2) points lie after a resize by (x, y) factors, with pixel centres at 0."""
    return (points + 0.5) * scale - 0.5


def squared_distances(points: Tensor, others: Tensor) -> Tensor:
    """(N, M) of two sets of points. `cdist` would multiply matrices, which may round to TF32."""
    across, down = (points[:, axis, None] - others[:, axis].contiguous() for axis in (0, 1))
    return across.square_().addcmul_(down, down)


def flat_index(batch: Tensor, y: Tensor, x: Tensor, height: int, width: int) -> Tensor:
    """The places of these cells in flattened (B, height, width) maps."""
    return (batch * height + y) * width + x


def peak_slots(peaks: Tensor, heights: Tensor, slots: int) -> tuple[Tensor, Tensor]:
    """(B, S) rising indices of (B, N) boolean peaks, and whether each slot holds one.

    If there are more peaks than `slots`, the highest take them.
    """
    if on_host(peaks):  # they can be counted, so they get just the slots that they need
        found = [np.flatnonzero(row) for row in peaks.numpy()]
        counts = np.array([len(indices) for indices in found])
        valid = np.arange((counts.max() // ROWS + 1) * ROWS) < counts[:, None]
        places = np.zeros(valid.shape, np.int64)
        places[valid] = np.concatenate(found)
        return torch.from_numpy(places), torch.from_numpy(valid)
    if torch.onnx.is_in_onnx_export():
        has_fixed_size = not isinstance(peaks.shape[1], torch.SymInt)
        return grouped_slots(peaks, heights, slots) if has_fixed_size else counted_slots(peaks)
    index = torch.where(peaks, heights, 0.0).topk(slots, sorted=False).indices
    index = index.gather(1, lexsort(index // 4096, index % 4096))
    return index, peaks.gather(1, index)


def lexsort(major: Tensor, minor: Tensor) -> Tensor:
    """The rising order along the last axis, by two keys of integers below 2²⁴.

    They are sorted as floats, as MPS sorts int64 wrongly on some macOS (pytorch issue 155560).
    """
    order = best_first(-minor.float())
    return order.gather(-1, best_first(-major.gather(-1, order).float()))


def grouped_slots(peaks: Tensor, heights: Tensor, slots: int) -> tuple[Tensor, Tensor]:
    """`peak_slots` within TensorRT's limit on TopK, and not in rising order.

    Each group takes every n-th pixel, so each has about as many peaks. An odd n spreads a periodic
    pattern over all groups.
    """
    groups = math.ceil(slots / MAX_TOP_K) | 1
    heights = F.pad(torch.where(peaks, heights, 0.0), (0, -peaks.shape[1] % groups))
    best, places = heights.unflatten(1, (-1, groups)).mT.topk(math.ceil(slots / groups))
    index = places * groups + torch.arange(groups, device=peaks.device)[:, None]
    return torch.where(best > 0, index, 0).flatten(1), (best > 0).flatten(1)


def counted_slots(peaks: Tensor) -> tuple[Tensor, Tensor]:
    """`peak_slots` with just the slots that are needed, as ONNX lets shapes depend on values."""
    batches, pixels = peaks.shape
    places = peaks.flatten().float().nonzero()[:, 0]  # TensorRT's takes only floats
    starts = torch.arange(batches, device=peaks.device)[:, None] * pixels
    first, last = ((places < end).sum(1, keepdim=True) for end in (starts, starts + pixels))
    needed: Any = (last - first).max().item()
    torch._check(needed >= 0)
    # Tracing would take a size of 0 or 1 for a special case.
    slots = first + torch.arange(needed + 2, device=peaks.device)
    index = F.pad(places, (0, 1))[torch.minimum(slots, last)] - starts
    return torch.where(slots < last, index, 0), slots < last


def windows(flat: Tensor, first: Tensor, size: int, width: int) -> Tensor:
    """(M, size, size) windows of flattened rows of `width`, given their (M,) top-left indices."""
    steps = torch.arange(size, device=flat.device)
    if on_host(flat):  # a view of all runs of `size` pixels needs only an index for each row
        rows = (first[:, None] + steps * width).flatten()
        return flat.detach().unfold(0, size, 1).index_select(0, rows).view(-1, size, size)
    cells = first[:, None] + (steps[:, None] * width + steps).flatten()
    return flat.detach().gather(0, cells.flatten()).view(-1, size, size)


def best_first(ranks: Tensor, count: int | None = None) -> Tensor:
    """The first `count` of a stable, descending argsort along the last axis."""
    if count and torch.onnx.is_in_onnx_export():  # whose TopK is stable, unlike torch's
        return ranks.topk(count).indices
    return torch.sort(ranks, descending=True, stable=True).indices[..., :count]


def argmax(table: Tensor) -> Tensor:
    """The column of each row's largest value. NumPy's is vectorised, and torch's is not."""
    return torch.from_numpy(table.numpy().argmax(1)) if on_host(table) else table.argmax(1)


def convolve(
    maps: Tensor, weight: Tensor, bias: Tensor | None, stride: int, padding: int
) -> Tensor:
    """`conv2d`, but on a CPU a single small image is rounded as it would be in a batch."""
    plain = on_host(maps) and maps.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
    if plain and torch.backends.mkldnn.is_available() and torch.backends.mkldnn.enabled:
        return torch.mkldnn_convolution(maps, weight, bias, [padding] * 2, [stride] * 2, [1, 1], 1)
    return F.conv2d(maps, weight, bias, stride, padding)


def join(*parts: Tensor) -> Tensor:
    """(M, C) parts side by side, in the type of the last."""
    return torch.cat([part.to(parts[-1].dtype) for part in parts], 1)


def linear(rows: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """A linear layer on (M, C) rows. On a CPU, oneDNN's convolution is up to twice as fast."""
    if not on_host(rows):
        return F.linear(rows, weight, bias)
    count, width = rows.shape
    rows = rows if count and not count % ROWS else F.pad(rows, (0, 0, 0, ROWS - count % ROWS))
    maps = rows.reshape(16, 1, -1, width).permute(0, 3, 1, 2)
    return F.conv2d(maps, weight[:, :, None, None], bias).permute(0, 2, 3, 1).flatten(0, 2)[:count]


def blend_rows(table: Tensor, index: Tensor, weights: Tensor) -> Tensor:
    """(M, C) weighted sums of an (N, C) table's rows, given (M, T) indices and weights."""
    if on_host(table):  # this never holds the rows that it blends, but MPS lacks it
        return F.embedding_bag(index, table, mode="sum", per_sample_weights=weights.to(table.dtype))
    rows = table.index_select(0, index.flatten()).unflatten(0, index.shape)
    return (rows * weights[..., None].to(table.dtype)).sum(1)


def shrink(image: Tensor, size: Sequence[int]) -> Tensor:
    """(C, H, W) to a `size` of (h, w) that is no larger, by an antialiased bilinear filter."""
    if on_host(image):  # MPS lacks this
        return F.interpolate(image[None], size, mode="bilinear", antialias=True)[0]
    for new in reversed(size):  # each pass filters the last axis, and then swaps the two
        old = image.shape[-1]
        scale, radius = old / new, math.ceil(old / new)
        centres = (torch.arange(new, device=image.device).float()[:, None] + 0.5) * scale
        taps = centres.long() + torch.arange(-radius, radius + 1, device=image.device)
        weights = (1 - (taps - centres + 0.5).abs() / scale).relu() * ((taps >= 0) & (taps < old))
        values = image.index_select(-1, taps.clamp(0, old - 1).flatten()).unflatten(-1, taps.shape)
        image = ((values * weights).sum(-1) / weights.sum(-1)).mT
    return image
