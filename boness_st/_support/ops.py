"""Small tensor operations, that run on any device and in ONNX without a host synchronisation."""

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import torch
import torch.nn.functional as F
from numpy import ndarray
from torch import Tensor

from . import cpu

Array = TypeVar("Array", Tensor, ndarray)

MAX_TOP_K = 3840
"""The largest K of a TopK in TensorRT."""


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


@cpu.fast_path(cpu.peak_slots)
def peak_slots(peaks: Tensor, heights: Tensor, slots: int) -> tuple[Tensor, Tensor]:
    """(B, S) rising indices of (B, N) boolean peaks, and whether each slot holds one.

    If there are more peaks than `slots`, the highest take them.
    """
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


@cpu.fast_path(cpu.windows)
def windows(flat: Tensor, first: Tensor, size: int, width: int) -> Tensor:
    """(M, size, size) windows of flattened rows of `width`, given their (M,) top-left indices."""
    steps = torch.arange(size, device=flat.device)
    cells = first[:, None] + (steps[:, None] * width + steps).flatten()
    return flat.detach().gather(0, cells.flatten()).view(-1, size, size)


def best_first(ranks: Tensor, count: int | None = None) -> Tensor:
    """The first `count` of a stable, descending argsort along the last axis."""
    if count and torch.onnx.is_in_onnx_export():  # whose TopK is stable, unlike torch's
        return ranks.topk(count).indices
    return torch.sort(ranks, descending=True, stable=True).indices[..., :count]


@cpu.fast_path(cpu.argmax)
def argmax(table: Tensor) -> Tensor:
    """The column of each row's largest value."""
    return table.argmax(1)


@cpu.fast_path(cpu.convolve)
def convolve(maps: Tensor, weight: Tensor, bias: Tensor | None, layout: cpu.Layout) -> Tensor:
    """`conv2d`. `layout` is its stride and its padding, each a pair."""
    return F.conv2d(maps, weight, bias, *layout)


def join(*parts: Tensor) -> Tensor:
    """(M, C) parts side by side, in the type of the last."""
    return torch.cat([part.to(parts[-1].dtype) for part in parts], 1)


@cpu.fast_path(cpu.linear)
def linear(rows: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """A linear layer on (M, C) rows."""
    return F.linear(rows, weight, bias)


@cpu.fast_path(cpu.blend_rows)
def blend_rows(table: Tensor, index: Tensor, weights: Tensor) -> Tensor:
    """(M, C) weighted sums of an (N, C) table's rows, given (M, T) indices and weights."""
    rows = table.index_select(0, index.flatten()).unflatten(0, index.shape)
    return (rows * weights[..., None].to(table.dtype)).sum(1)


@cpu.fast_path(cpu.shrink)
def shrink(image: Tensor, size: Sequence[int]) -> Tensor:
    """(C, H, W) to a `size` of (h, w) that is no larger, by an antialiased bilinear filter."""
    for new in reversed(size):  # each pass filters the last axis, and then swaps the two
        old = image.shape[-1]
        scale, radius = old / new, math.ceil(old / new)
        centres = (torch.arange(new, device=image.device).float()[:, None] + 0.5) * scale
        taps = centres.long() + torch.arange(-radius, radius + 1, device=image.device)
        weights = (1 - (taps - centres + 0.5).abs() / scale).relu() * ((taps >= 0) & (taps < old))
        values = image.index_select(-1, taps.clamp(0, old - 1).flatten()).unflatten(-1, taps.shape)
        image = ((values * weights).sum(-1) / weights.sum(-1)).mT
    return image
