"""Images and masks of every accepted kind, checked."""

import os
import warnings
from dataclasses import dataclass, replace
from typing import IO, Any, Literal

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from ..options import check_number, check_options, option
from ..shi_tomasi import to_gray
from . import arrays, files
from .orientation import TO_UPRIGHT
from .raster import Pixels, Raster

ImageLike = str | os.PathLike[str] | bytes | IO[bytes] | Image.Image | np.ndarray | Tensor
ValueRange = tuple[float, float] | Literal["auto"]

LOW_CONTRAST = 0.1


class LowContrastWarning(UserWarning):
    """The image uses so little of its range that its keypoints will be few and poor."""


@dataclass(frozen=True, kw_only=True)
class ImageOptions:
    """How to read an image."""

    bgr: bool = False  # for arrays and tensors; files and Pillow images know their order
    value_range: ValueRange | None = None  # black and white; "auto" takes the image's extremes
    orientation: Literal["upright", "stored"] = option(
        "upright", "turn files upright as their EXIF tag says, or keep the stored pixel frame"
    )
    max_pixels: int = option(2**28, "refuse larger images, before decoding them", least=1)

    def __post_init__(self) -> None:
        check_options(self)
        if not isinstance(self.bgr, bool | np.bool_):
            raise TypeError(f"bgr must be True or False, not {self.bgr!r}")
        object.__setattr__(self, "value_range", _checked_range(self.value_range))


def _checked_range(given: Any) -> ValueRange | None:
    if given is None or (isinstance(given, str) and given == "auto"):
        return None if given is None else "auto"
    if isinstance(given, tuple | list | np.ndarray) and len(given) == 2:
        black, white = (check_number("value_range", value, float) for value in given)
        if black < white:
            return black, white
    raise ValueError(f"value_range must be 'auto' or (black, white), black first, not {given!r}")


def load_image(image: ImageLike | Raster, options: ImageOptions | None = None) -> Raster:
    """Read and check an image. Warns if it has too little contrast."""
    if isinstance(image, Raster):
        return image
    options = options or ImageOptions()
    raster = _read(image, options, "image")
    if isinstance(raster.pixels, Tensor) and raster.pixels.is_meta:
        return raster
    name = f"{os.fspath(image)}: " if isinstance(image, str | os.PathLike) else ""
    if not isinstance(image, Image.Image) and not files.is_file(image):
        raster = _with_alpha(raster, options.value_range)
    try:
        raster = _with_range(raster, options.value_range)
    except ValueError as error:
        raise ValueError(f"{name}{error}") from None
    _warn_of_low_contrast(raster, name)
    return raster


def load_mask(mask: ImageLike, size: tuple[int, int], options: ImageOptions) -> Tensor:
    """(H, W) booleans for an image of `size`: True where the mask is not zero nor transparent."""
    raster = _read(mask, options, "mask")
    if raster.size != size:
        raise ValueError(
            f"the mask is {raster.size[0]}x{raster.size[1]} but the image, {options.orientation}, "
            f"is {size[0]}x{size[1]} (width x height): give a mask of the image's size"
        )
    if arrays.extremes(raster.pixels, "mask")[0] < 0:
        raise ValueError("the mask has negative values: use 0 to exclude and 1 or 255 to allow")
    nonzero = raster.pixels != 0
    marked = nonzero if isinstance(nonzero, Tensor) else torch.from_numpy(nonzero)
    allowed = _colour(marked).any(-1)
    return allowed & marked[..., -1] if marked.shape[-1] in (2, 4) else allowed


def _read(source: Any, options: ImageOptions, what: str) -> Raster:
    if isinstance(source, Image.Image):
        files.check_size(source.size, options.max_pixels, f"the {what}")
        with files.naming_damage("the Pillow image"):
            return files.from_pillow(source)
    if files.is_file(source):
        stored = files.decode(source, options.max_pixels)
        if options.orientation == "stored":
            return replace(stored, upright=False)
        return stored.turned(TO_UPRIGHT[stored.exif_orientation])
    pixels = arrays.as_pixels(source, what)
    white = arrays.type_maximum(pixels)
    raster = Raster(pixels, 0.0, white, opaque=white, bgr=bool(options.bgr))
    files.check_size(raster.size, options.max_pixels, f"the {what}")
    return raster


def _colour(pixels: Any) -> Any:
    return pixels[..., : 1 if pixels.shape[-1] < 3 else 3]


def _with_range(raster: Raster, value_range: ValueRange | None) -> Raster:
    pixels: Pixels = raster.pixels
    if value_range is None and "uint8" in str(pixels.dtype):
        return raster  # every value is in range
    low, high = arrays.extremes(_colour(pixels))
    if value_range is None:
        arrays.check_default_range(low, high, raster.white)
        return raster
    if isinstance(value_range, tuple):
        return replace(raster, black=value_range[0], white=value_range[1])
    return replace(raster, black=low, white=high if high > low else low + abs(low) + 1)


def _with_alpha(raster: Raster, value_range: ValueRange | None) -> Raster:
    """Unlike a file, an array does not say that it has alpha, nor what value is opaque."""
    if raster.pixels.shape[-1] not in (2, 4):
        return raster
    highest = arrays.extremes(raster.pixels[..., -1])[1]
    if highest <= (0 if value_range else raster.opaque / 16):
        raise ValueError(
            "the image's last channel, read as alpha, makes all of it transparent: "
            "if that channel is not alpha, pass the others alone, as in image[..., :3]"
        )
    return replace(raster, opaque=highest) if value_range else raster


def _warn_of_low_contrast(raster: Raster, name: str) -> None:
    """Judge by a sample without its extremes, so that a few hot pixels hide nothing."""
    rows, columns = (slice(None, None, side // 40 | 1) for side in raster.pixels.shape[:2])
    sample = np.sort(to_gray(raster.window(rows, columns)).numpy(), axis=None)
    outliers = len(sample) // 1000
    low, high = float(sample[outliers]), float(sample[-1 - outliers])
    mostly_flat = sample[-1 - 50 * outliers] - sample[50 * outliers] < 1e-6  # as behind a few spots
    if high - low < LOW_CONTRAST and not mostly_flat:
        black, white = (raster.black + x * (raster.white - raster.black) for x in (low, high))
        warnings.warn(
            f"{name}the image uses only {high - low:.1%} of its range, so its keypoints will be "
            f"few and poor. Most values lie in ({black:.5g}, {white:.5g}): pass that or the "
            "sensor's range as value_range, or value_range='auto'",
            LowContrastWarning,
            stacklevel=4,
        )
