"""Detect in the compiled library: one call for each image, of any size."""

import ctypes
from collections.abc import Iterable
from ctypes import byref
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..._support.devices import Readback
from ...image import Raster
from ...image.arrays import as_array
from ...image.batches import Batch, Header
from ...networks.base import Conv
from ...networks.head import Head
from ...networks.redetection import RedetectionNetwork
from ..detection import Detection
from ..request import Request
from . import library

INT_MAX = 2**31 - 1
MAX_HIDDEN = 16
MODULES = {RedetectionNetwork, Conv, Head, nn.ModuleList, nn.Linear}
"""The C computes what exactly these do."""

instructions = len(library.INSTRUCTIONS) - 1
"""The widest instruction set that calls may use. Tests and benchmarks lower it."""


def obstacle(request: Request) -> str | None:
    """Why the library cannot serve a request, if it cannot."""
    network = request.network
    if request.device.type != "cpu":
        return f"it runs on a CPU, not on {request.device}"
    if type(network) is not RedetectionNetwork or len(network.hidden) > MAX_HIDDEN:
        return "it runs only the network of the weights default"
    if request.options.precision != "float32" or network.stem.weight.dtype != torch.float32:
        return "it computes only in float32"
    if request.descriptor is not None:
        return "this descriptor reads the maps of a network in torch"
    if not all(map(_is_plain, network.modules())):
        return "the network has hooks or replaced layers, which only torch runs"
    if not library.load():
        return "it was not built: install boness-st again, with GCC or Clang on the path"
    return None


def _is_plain(module: nn.Module) -> bool:
    changed = module._forward_hooks or module._forward_pre_hooks or "forward" in vars(module)
    return type(module) in MODULES and not changed


def detect(
    request: Request, batches: Iterable[Batch], readback: Readback
) -> list[tuple[Detection, Tensor | None]]:
    """Each image's keypoints, in the order in which the images were given."""
    options, found = request.options, {}
    with library.borrowed() as detector:
        _set_weights(detector, request.network)
        for batch in batches:
            readback.wait()  # for the checks of images that came from a GPU
            masks = batch.masks(options.mask_margin, options.max_size)
            rasters = batch.shrunk(options.max_size).rasters.values()
            for index, ((number, header), raster) in enumerate(
                zip(batch.headers.items(), rasters, strict=True)
            ):
                mask = None if masks is None else masks[index].contiguous()
                found[number] = _detect(detector, request, raster, mask, header)
    return [found[number] for number in sorted(found)]


def _detect(
    detector: library.Detector,
    request: Request,
    raster: Raster,
    mask: Tensor | None,
    header: Header,
) -> tuple[Detection, Tensor | None]:
    chosen, features = request.options, library.Features()
    options = library.Options(
        top_k=-1 if request.top_k is None else request.top_k,
        mask=None if mask is None else mask.data_ptr(),
        nms_radius=chosen.nms_radius,
        keep_corners=chosen.keep_corners,
        min_response=chosen.min_response,
        crowding=-1 if chosen.crowding is None else chosen.crowding,
        border=chosen.border,
        min_distance=chosen.min_distance,
        min_score=request.min_score or 0,
        original_width=header[0][0],
        original_height=header[0][1],
        tile_size=min(chosen.tile_size, INT_MAX),
        threads=torch.get_num_threads(),
        instructions=instructions,
    )
    detector.call("detect", byref(_as_image(raster)), byref(options), byref(features))
    table = _copy(features.keypoints, features.count, 9)
    columns = table[:, :2], *table.T[2:5], table[:, 5:].reshape(-1, 2, 2)
    fields: list[Any] = [*(torch.from_numpy(column.copy()) for column in columns), *header]
    return Detection(*fields), None


def _copy(address: int, rows: int, columns: int) -> np.ndarray:
    table = np.empty((rows, columns), np.float32)
    ctypes.memmove(table.ctypes.data, address, table.nbytes)
    return table


def _as_image(raster: Raster) -> library.Image:
    """The pixels where they lie; of a type that the C does not read, a grey copy."""
    pixels = as_array(raster.pixels)
    if isinstance(pixels, Tensor) or pixels.dtype not in library.TYPES:
        return _as_image(Raster(raster.gray()[..., None], 0, 1))
    layout = library.TYPES.index(pixels.dtype), *raster.size, pixels.shape[2], *pixels.strides
    levels = raster.black, raster.white, raster.opaque
    image = library.Image(pixels.ctypes.data, *layout, *levels, raster.bgr)
    image.owner = pixels
    return image


def _set_weights(detector: library.Detector, network: nn.Module) -> None:
    """Before every call, as weights may have changed in place. The C repacks only if they have."""
    tensors = {name: value.contiguous() for name, value in network.named_parameters()}
    if any(value.dtype != torch.float32 or not value.is_cpu for value in tensors.values()):
        raise ValueError("the network's weights must all be float32, and on the CPU")
    table = _table(tuple((name, x.data_ptr(), x.shape) for name, x in tensors.items()))
    crowding = ctypes.c_float(getattr(network, "crowding", 0))
    detector.call("set_weights", str(network.name).encode(), table, len(table), crowding)


@lru_cache(8)
def _table(tensors: tuple[tuple[str, int, torch.Size], ...]) -> ctypes.Array[library.NamedTensor]:
    rows: Any = [(name.encode(), at, (*shape, 1, 1, 1)[:4]) for name, at, shape in tensors]
    return (library.NamedTensor * len(rows))(*rows)
