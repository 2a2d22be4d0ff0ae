"""Images and masks of every accepted kind, checked."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import or_
from typing import IO, Literal, cast

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from .._support.devices import Readback
from .._support.options import check_number, check_options, option
from . import arrays, exposure, files
from .arrays import ValueRange
from .errors import check_size
from .raster import TO_UPRIGHT, Raster

ImageLike = str | os.PathLike[str] | bytes | IO[bytes] | Image.Image | np.ndarray | Tensor


@dataclass(frozen=True, kw_only=True)
class ImageOptions:
    """How to read an image."""

    bgr: bool = False  # for arrays and tensors; files and Pillow images know their order
    value_range: ValueRange | None = (
        None  # black and white; "auto": the image's; "full": its type's
    )
    orientation: Literal["upright", "stored"] = option(
        "upright", "rotate files upright as their EXIF tag says, or keep the stored pixel frame"
    )
    max_pixels: int = option(2**28, "refuse larger images, before decoding them", minimum=1)

    def __post_init__(self) -> None:
        check_options(self)
        if not isinstance(self.bgr, bool | np.bool_):
            raise TypeError(f"bgr must be True or False, not {self.bgr!r}")
        object.__setattr__(self, "value_range", _checked_range(self.value_range))


def _checked_range(given: object) -> ValueRange | None:
    if given is None or (isinstance(given, str) and given in ("auto", "full")):
        return cast(ValueRange | None, given)
    if isinstance(given, tuple | list | np.ndarray) and len(given) == 2:
        black, white = (check_number("value_range", value, float) for value in given)
        if black < white:
            return black, white
    raise ValueError(f"value_range must be 'auto', 'full' or (black, white), not {given!r}")


def load_image(image: ImageLike | Raster, options: ImageOptions | None = None) -> Raster:
    """Read and check an image. One that uses little of its type's range is stretched."""
    readback, dim = Readback(), list[Raster]()
    raster = read_image(image, options or ImageOptions(), readback, dim.append)
    if not (isinstance(raster.pixels, Tensor) and raster.pixels.is_meta):
        readback.wait()
    return exposure.stretched(raster) if dim else raster


def read_image(
    image: ImageLike | Raster,
    options: ImageOptions,
    readback: Readback,
    if_dim: Callable[[Raster], object],
) -> Raster:
    """`load_image` without the stretching, which is left to `if_dim`.

    The values of a tensor on a GPU are checked only at the `readback`'s next synchronisation.
    """
    if isinstance(image, Raster):
        return image
    raster, value_range = read_pixels(image, options, "image"), options.value_range
    name = f"{os.fspath(image)}: " if isinstance(image, str | os.PathLike) else ""
    if not isinstance(image, Image.Image) and not files.is_file(image):
        raster = arrays.with_alpha(raster, value_range, readback)
    try:
        arrays.check_range(raster, value_range, readback)
    except ValueError as error:
        raise ValueError(f"{name}{error}") from None
    if value_range == "auto":
        readback.wait()
        return exposure.stretched(raster, even_noise=True)
    if isinstance(value_range, tuple):
        raster = replace(raster, black=value_range[0], white=value_range[1])
    then = partial(exposure.warn_of_range, name) if value_range else partial(if_dim, raster)
    exposure.if_dim(raster, readback, then)
    return raster


def load_mask(
    mask: ImageLike, size: tuple[int, int], options: ImageOptions, readback: Readback | None = None
) -> Tensor:
    """(H, W) booleans for an image of `size`: True where the mask is not zero nor transparent."""
    raster, checks = read_pixels(mask, options, "mask"), readback or Readback()
    if raster.size != size:
        raise ValueError(
            f"the mask is {raster.size[0]}x{raster.size[1]} but the image, {options.orientation}, "
            f"is {size[0]}x{size[1]} (width x height): give a mask of the image's size"
        )
    checks.ask(arrays.extremes(raster.pixels), _check_mask)
    if not readback:
        checks.wait()
    marked = arrays.as_array(raster.pixels) != 0
    channels = [marked[..., channel] for channel in range(marked.shape[-1])]
    allowed = reduce(or_, channels[: 1 if len(channels) < 3 else 3])
    allowed = allowed & channels[-1] if len(channels) in (2, 4) else allowed
    allowed = allowed if raster.missing is None else allowed & ~raster.missing
    return torch.as_tensor(allowed, device=raster.device)


def _check_mask(low: float, high: float) -> None:
    arrays.check_finite(low, high, "mask")
    if low < 0:
        raise ValueError("the mask has negative values: use 0 to exclude and 1 or 255 to allow")


def read_pixels(source: ImageLike, options: ImageOptions, what: str) -> Raster:
    """Decode a file, or view an array, without looking at the values."""
    if isinstance(source, Image.Image):
        return files.from_pillow(source, options.max_pixels)
    if files.is_file(source):
        stored = files.decode(source, options.max_pixels)
        if options.orientation == "stored":
            return replace(stored, upright=False)
        return stored.turned(TO_UPRIGHT[stored.exif_orientation])
    pixels = arrays.as_pixels(source, what)
    white = arrays.type_maximum(pixels)
    raster = Raster(pixels, 0.0, white, opaque=white, bgr=bool(options.bgr))
    check_size(raster.size, options.max_pixels, f"the {what}")
    return raster
