"""Detect in the compiled library: one call for each image, of any size."""

import ctypes
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from ctypes import byref
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..._support.devices import Readback
from ...image import Raster
from ...image.arrays import as_array
from ...image.batches import Batch
from ...networks.base import Conv, Head
from ...networks.invariant import LENGTH, Compass, InvariantNetwork
from ...networks.redetection import RedetectionNetwork
from ..detection import FIELDS, Detection
from ..request import Request
from . import library

INT_MAX = 2**31 - 1
MAX_HIDDEN = 16
MODULES = {RedetectionNetwork, InvariantNetwork, Compass, Conv, Head, nn.ModuleList, nn.Linear}
"""The C computes what exactly these do."""
AS_THEY_ARE = "nms_radius", "keep_corners", "min_response", "border", "min_distance", "oriented"
SHAPES = {"keypoints": (2,), "covariances": (2, 2)}
KEYPOINT = np.dtype([(name, np.float32, SHAPES.get(name, ())) for name in FIELDS])
"""`boness_keypoint`, whose fields are in the order of `Detection`'s."""

instructions = len(library.INSTRUCTIONS) - 1
"""The widest instruction set that calls may use. Tests and benchmarks lower it."""


def obstacle(request: Request) -> str | None:
    """Why the library cannot serve a request, if it cannot."""
    network, networks = request.network, _networks(request)
    if request.device.type != "cpu":
        return f"it runs on a CPU, not on {request.device}"
    if type(network) is not RedetectionNetwork or len(network.hidden) > MAX_HIDDEN:
        return "it runs only the network of the weights default"
    if request.descriptor not in (None, request.invariant):
        return "this descriptor reads the maps of a network in torch"
    modules = [*networks, *(module for each in networks for _, module in _layers(each))]
    types = {x.dtype for each in modules for x in each._parameters.values() if x is not None}
    if request.options.precision != "float32" or types != {torch.float32}:
        return "it computes only in float32"
    if not all(map(_is_plain, modules)):
        return "the network has hooks or replaced layers, which only torch runs"
    if not library.load():
        return "it was not built: install boness-st again, with GCC or Clang on the path"
    return None


def _networks(request: Request) -> list[nn.Module]:
    return [request.network, request.invariant] if request.invariant else [request.network]


def _layers(module: nn.Module, prefix: str = "") -> list[tuple[str, nn.Module]]:
    """The modules within one, by name. On a small image, `named_modules` is a tenth of a call."""
    layers = []
    for name, child in module._modules.items():
        if child is not None:
            layers += [(prefix + name, child), *_layers(child, f"{prefix}{name}.")]
    return layers


def _is_plain(module: nn.Module) -> bool:
    changed = module._forward_hooks or module._forward_pre_hooks or "forward" in vars(module)
    return type(module) in MODULES and not changed


def detect(
    request: Request, batches: Iterable[Batch], readback: Readback
) -> list[tuple[Detection, Tensor | None]]:
    """Each image's keypoints, in the order in which the images were given."""
    options, found = request.options, {}
    with _loaded(request) as detector:
        for batch in batches:
            readback.wait()  # for the checks of images that came from a GPU
            masks = batch.masks(options.mask_margin, options.max_size)
            rasters = batch.shrunk(options.max_size).rasters
            for index, (number, header) in enumerate(batch.headers.items()):
                mask = None if masks is None else masks[index].contiguous()
                given = _as_image(rasters[number]), _as_options(request, batch.size, mask)
                table, descriptors = _result(detector, "detect", *map(byref, given))
                fields: Any = {name: torch.from_numpy(table[name].copy()) for name in FIELDS}
                found[number] = Detection(**fields | header, oriented=options.oriented), descriptors
    return [found[number] for number in sorted(found)]


def describe(
    request: Request, raster: Raster, keypoints: Tensor, scales: Tensor, angles: Tensor
) -> tuple[Tensor, Tensor | None]:
    """The angles of given keypoints, with those that are NaN found; and any descriptors."""
    table = np.zeros(len(keypoints), KEYPOINT)
    for name, values in (("keypoints", keypoints), ("scales", scales), ("angles", angles)):
        table[name] = values.numpy()
    given = _as_image(raster.shrunk(request.options.max_size)), _as_options(request, raster.size)
    with _loaded(request) as detector:
        arguments = *map(byref, given), ctypes.c_void_p(table.ctypes.data), len(table)
        table, descriptors = _result(detector, "describe", *arguments)
    return torch.from_numpy(table["angles"].copy()), descriptors


@contextmanager
def _loaded(request: Request) -> Iterator[library.Detector]:
    with library.borrowed() as detector:
        for network in _networks(request):
            _set_weights(detector, network)
        yield detector


def _as_options(
    request: Request, size: tuple[int, int], mask: Tensor | None = None
) -> library.Options:
    options = request.options
    return library.Options(
        top_k=-1 if request.top_k is None else request.top_k,
        mask=None if mask is None else mask.data_ptr(),
        crowding=-1 if options.crowding is None else options.crowding,
        min_score=request.min_score or 0,
        levels=min(options.levels, INT_MAX),
        described=request.descriptor is not None,
        original_width=size[0],
        original_height=size[1],
        tile_size=min(options.tile_size, INT_MAX),
        threads=torch.get_num_threads(),
        instructions=instructions,
        **{name: getattr(options, name) for name in AS_THEY_ARE},
    )


def _result(
    detector: library.Detector, function: str, *arguments: object
) -> tuple[np.ndarray, Tensor | None]:
    """Call a function, and copy its keypoints and descriptors out of the detector's buffers."""
    found = library.Features()
    detector.call(function, *arguments, byref(found))
    table = _filled(np.empty(found.count, KEYPOINT), found.keypoints)
    if not found.descriptors:
        return table, None
    descriptors = _filled(np.empty((found.count, LENGTH), np.float32), found.descriptors)
    return table, torch.from_numpy(descriptors)


def _filled(array: np.ndarray, address: int) -> np.ndarray:
    ctypes.memmove(array.ctypes.data, address, array.nbytes)
    return array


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
    tensors = {
        f"{layer}.{name}": value.contiguous()
        for layer, module in _layers(network)
        for name, value in module._parameters.items()
        if value is not None
    }
    if any(value.dtype != torch.float32 or not value.is_cpu for value in tensors.values()):
        raise ValueError("the network's weights must all be float32, and on the CPU")
    table = _table(tuple((name, x.data_ptr(), x.shape) for name, x in tensors.items()))
    crowding = ctypes.c_float(getattr(network, "crowding", 0))
    detector.call("set_weights", str(network.name).encode(), table, len(table), crowding)


@lru_cache(8)
def _table(tensors: tuple[tuple[str, int, torch.Size], ...]) -> ctypes.Array[library.NamedTensor]:
    rows: Any = [(name.encode(), at, (*shape, 1, 1, 1)[:4]) for name, at, shape in tensors]
    return (library.NamedTensor * len(rows))(*rows)
