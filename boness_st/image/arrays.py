"""Check an array or a tensor: its shape, and which values are black, white and opaque."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from .._support.devices import Readback
from .._support.messages import argument
from .raster import Pixels, Raster

OVERSHOOT = 0.1
"""Resampling leaves floats a little outside [0, 1]. This much is clipped without complaint."""

ValueRange = tuple[float, float] | Literal["auto", "full"]


def as_pixels(image: object, what: str = "image") -> Pixels:
    """An (H, W, C) view of a channels-last array or a channels-first tensor."""
    if isinstance(image, Tensor):
        if image.is_complex() or image.is_quantized or image.layout != torch.strided:
            raise TypeError(f"the {what} must be a dense tensor of real numbers, not {image.dtype}")
        tensor = image.detach()
        if tensor.ndim == 4 and len(tensor) == 1:
            tensor = tensor[0]
        _check_shape(tuple(tensor.shape), what, channels_first=True)
        return tensor[..., None] if tensor.ndim == 2 else tensor.permute(1, 2, 0)
    if not hasattr(image, "__array__"):
        raise TypeError(
            f"the {what} must be a path, encoded bytes, a Pillow image, an array or a tensor, "
            f"not {type(image).__name__}" + _REMEDIES.get(type(image), "")
        )
    if np.ma.is_masked(image):
        raise ValueError(
            f"the {what} has masked values: pass its .filled(0), and use {argument('mask')}"
        )
    array = np.asarray(image)
    if array.dtype.kind not in "buif":
        raise TypeError(f"the {what} must hold real numbers, not {array.dtype}")
    _check_shape(array.shape, what, channels_first=False)
    return array[..., None] if array.ndim == 2 else array


_REMEDIES = {
    list: "; for several images use detect_batch",
    type(None): "; cv2.imread gives None when it cannot read a file",
}


def _check_shape(shape: tuple[int, ...], what: str, *, channels_first: bool) -> None:
    if channels_first:
        wanted, remedy = "a tensor is (H, W), (C, H, W) or (1, C, H, W)", ".permute(2, 0, 1)"
    else:
        wanted, remedy = "an array is (H, W) or (H, W, C)", ".transpose(1, 2, 0)"
    start = f"the {what} has shape {shape}, but {wanted}"
    if len(shape) not in (2, 3):
        hint = {1: "; pass an encoded file as bytes", 4: "; for a batch use detect_batch"}
        raise ValueError(start + hint.get(len(shape), ""))
    if 0 in shape:
        raise ValueError(f"the {what} has shape {shape}, and so no pixels")
    if len(shape) == 2:
        return
    channels, middle, other_end = shape if channels_first else shape[::-1]
    if channels > 4 and other_end <= 4:
        raise ValueError(f"{start}: its channels seem to be at the other end, so pass its {remedy}")
    if channels > 4:
        raise ValueError(f"{start} with 1 to 4 channels: pick one band, or three as RGB")
    if channels >= 3 and other_end in (3, 4) and middle > 4:
        raise ValueError(
            f"{start}: either end could be the channels, so pass one channel as (H, W)"
        )


def as_array(pixels: Pixels) -> Pixels:
    """A CPU's tensor as an array, if NumPy has its type.

    On small work NumPy is faster. It also wakes none of torch's threads, which would go on spinning
    beside those of the native back end.
    """
    if isinstance(pixels, Tensor) and pixels.is_cpu:
        with suppress(TypeError):
            return pixels.numpy(force=True)
    return pixels


def type_maximum(pixels: Pixels) -> float:
    """White for the pixels' type: its largest integer, or 1 for floats and booleans."""
    if isinstance(pixels, Tensor):
        exact = not pixels.is_floating_point() and pixels.dtype != torch.bool
        return float(torch.iinfo(pixels.dtype).max) if exact else 1.0
    return float(np.iinfo(pixels.dtype).max) if pixels.dtype.kind in "ui" else 1.0


def extremes(pixels: Pixels) -> Tensor:
    """The smallest and the largest value, on the pixels' device."""
    pixels = as_array(pixels)
    if not isinstance(pixels, Tensor):
        return torch.from_numpy(np.array([pixels.min(), pixels.max()], np.float64))
    if pixels.dtype in (torch.uint16, torch.uint32, torch.uint64):  # torch cannot reduce these
        pixels = pixels.float() if pixels.dtype == torch.uint16 else pixels.double()
    return torch.stack([pixels.amin(), pixels.amax()])


def check_finite(low: float, high: float, what: str = "image") -> None:
    if not (math.isfinite(low) and math.isfinite(high)):
        raise ValueError(
            f"the {what} holds NaN or infinity: replace those values (nan_to_num), "
            f"and keep keypoints off them with {argument('mask')}"
        )


def check_default_range(low: float, high: float, white: float) -> None:
    """Raise unless values from `low` to `high` plainly belong to the range 0 to `white`."""
    found = f"the image's values run from {low:g} to {high:g}"
    remedy = (
        f"say which are black and white, as in {argument('value_range', (0, 255))}, or pass "
        f"{argument('value_range', 'auto')}"
    )
    if white == 1:
        if low < -OVERSHOOT or high > 1 + OVERSHOOT:
            raise ValueError(f"{found}, but floats must lie in [0, 1]: divide by 255, or {remedy}")
    elif low < 0:
        raise ValueError(f"{found}, and negative integers have no agreed meaning: {remedy}")
    elif white > 2**16 and low < high < white / 256:
        raise ValueError(f"{found}, nearly black for their type: convert to uint8, or {remedy}")


def colour(pixels: Any) -> Any:
    """(H, W, C) without alpha."""
    return pixels[..., : 1 if pixels.shape[-1] < 3 else 3]


def check_range(raster: Raster, value_range: ValueRange | None, readback: Readback) -> None:
    if raster.pixels.dtype in (np.uint8, torch.uint8):
        return  # every value is in range
    limits = extremes(colour(raster.pixels))
    readback.ask(limits, check_finite)
    if value_range is None or value_range == "full":
        readback.ask(limits, partial(check_default_range, white=raster.white))


def with_alpha(raster: Raster, value_range: ValueRange | None, readback: Readback) -> Raster:
    """Unlike a file, an array does not say that it has alpha, nor what value is opaque."""

    def check(lowest: float, highest: float) -> None:
        check_finite(lowest, highest)
        if highest <= (0 if value_range else raster.opaque / 16):
            raise ValueError(
                "the image's last channel, read as alpha, makes all of it transparent: "
                "if that channel is not alpha, pass the others alone, as in image[..., :3]"
            )

    if raster.pixels.shape[-1] not in (2, 4):
        return raster
    value_range = None if value_range == "full" else value_range
    limits = extremes(raster.pixels[..., -1])
    readback.ask(limits, check)
    return replace(raster, opaque=float(limits[1])) if value_range else raster
