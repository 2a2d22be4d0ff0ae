"""The shape and the range of values of an array or a tensor."""

import math
import os
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .raster import Pixels

OVERSHOOT = 0.1
"""Resampling leaves floats a little outside [0, 1]. This much is clipped without complaint."""


def as_pixels(image: Any, what: str = "image") -> Pixels:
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
            f"not {type(image).__name__}" + _HINTS.get(type(image), "")
        )
    if np.ma.is_masked(image):
        raise ValueError(f"the {what} has masked values: pass its .filled(0), and use mask=")
    array = np.asarray(image)
    if array.dtype.kind not in "buif":
        raise TypeError(f"the {what} must hold real numbers, not {array.dtype}")
    _check_shape(array.shape, what, channels_first=False)
    return array[..., None] if array.ndim == 2 else array


_HINTS = {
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


def type_maximum(pixels: Pixels) -> float:
    """White for the pixels' type: its largest integer, or 1 for floats and booleans."""
    if isinstance(pixels, Tensor):
        exact = not pixels.is_floating_point() and pixels.dtype != torch.bool
        return float(torch.iinfo(pixels.dtype).max) if exact else 1.0
    return float(np.iinfo(pixels.dtype).max) if pixels.dtype.kind in "ui" else 1.0


def extremes(pixels: Pixels, what: str = "image") -> tuple[float, float]:
    """The smallest and the largest value, which must be finite."""
    if isinstance(pixels, Tensor) and pixels.dtype in (torch.uint16, torch.uint32, torch.uint64):
        pixels = pixels.cpu().numpy()  # torch has no reductions for these
    low, high = float(pixels.min()), float(pixels.max())
    if not (math.isfinite(low) and math.isfinite(high)):
        raise ValueError(
            f"the {what} holds NaN or infinity: replace those values (nan_to_num), "
            "and keep keypoints off them with mask="
        )
    return low, high


def check_default_range(low: float, high: float, white: float) -> None:
    """Raise unless values from `low` to `high` plainly belong to the range 0 to `white`."""
    found = f"the image's values run from {low:g} to {high:g}"
    remedy = "say which are black and white, as in value_range=(0, 255), or pass value_range='auto'"
    if white == 1:
        if low < -OVERSHOOT or high > 1 + OVERSHOOT:
            raise ValueError(f"{found}, but floats must lie in [0, 1]: divide by 255, or {remedy}")
    elif low < 0:
        raise ValueError(f"{found}, and negative integers have no agreed meaning: {remedy}")
    elif white > 2**16 and low < high < white / 256:
        raise ValueError(f"{found}, nearly black for their type: convert to uint8, or {remedy}")


def as_batch(image: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """Float32 (B, 1 or 3, H, W) images and boolean (B, H, W) masks. No value is looked at."""
    if not isinstance(image, Tensor) or not image.is_floating_point():
        raise TypeError("the images must be a float tensor in [0, 1]; detect takes anything else")
    if image.ndim != 4 or image.shape[1] not in (1, 3) or image.shape[0] == 0:
        raise ValueError(f"the images must be (B, 1 or 3, H, W), not {tuple(image.shape)}")
    if mask is None:
        return image.float(), None
    if not isinstance(mask, Tensor):
        raise TypeError("the masks must be a tensor; detect takes anything else")
    mask = mask[:, 0] if mask.ndim == 4 and mask.shape[1] == 1 else mask
    if mask.ndim != 3 or mask.shape[1:] != image.shape[2:] or len(mask) not in (1, len(image)):
        raise ValueError(f"masks of {tuple(mask.shape)} do not fit images of {tuple(image.shape)}")
    return image.float(), (mask != 0).expand(image.shape[0], -1, -1)


def split_batch(images: Any, mask: Any) -> list[tuple[Any, Any]]:
    """Each image of a batch, with its own mask or the one for all."""
    stacked = isinstance(images, Tensor | np.ndarray)
    single = images.ndim != 4 if stacked else isinstance(images, str | bytes | os.PathLike)
    if single or not isinstance(images, Iterable):
        error = ValueError if stacked else TypeError
        raise error(
            "a batch is a list of images or a (B, C, H, W) tensor; for one image use detect"
        )
    images = list(images)
    dimensions = getattr(mask, "ndim", 0)
    stack_of_masks = dimensions == 4 or (dimensions == 3 and len(mask) == len(images))
    masks = mask if isinstance(mask, list | tuple) or stack_of_masks else [mask] * len(images)
    if len(masks) != len(images):
        raise ValueError(f"there are {len(masks)} masks for {len(images)} images")
    return list(zip(images, masks, strict=True))
