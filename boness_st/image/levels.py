"""Which values are black, white and opaque, and whether an image makes sense with them."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import torch

from .._support.devices import Readback
from . import arrays
from .raster import Raster, to_gray

ValueRange = tuple[float, float] | Literal["auto"]

LOW_CONTRAST = 0.1
SAMPLE_SIDE = 40


class LowContrastWarning(UserWarning):
    """The image uses so little of its range that its keypoints will be few and poor."""


def colour(pixels: Any) -> Any:
    """(H, W, C) without alpha."""
    return pixels[..., : 1 if pixels.shape[-1] < 3 else 3]


def with_range(raster: Raster, value_range: ValueRange | None, readback: Readback) -> Raster:
    if value_range is None and raster.pixels.dtype in (np.uint8, torch.uint8):
        return raster  # every value is in range
    extremes = arrays.extremes(colour(raster.pixels))
    readback.ask(extremes, arrays.check_finite)
    if value_range is None:
        readback.ask(extremes, partial(arrays.check_default_range, white=raster.white))
        return raster
    if value_range == "auto" and raster.pixels.shape[-1] in (2, 4):
        shown: Any = raster.pixels[..., -1] != 0
        extremes = arrays.extremes(colour(raster.pixels)[shown]) if shown.any() else extremes
    low, high = extremes.tolist() if value_range == "auto" else value_range
    return replace(raster, black=low, white=high if high > low else low + abs(low) + 1)


def with_alpha(raster: Raster, value_range: ValueRange | None, readback: Readback) -> Raster:
    """Unlike a file, an array does not say that it has alpha, nor what value is opaque."""

    def check(lowest: float, highest: float) -> None:
        arrays.check_finite(lowest, highest)
        if highest <= (0 if value_range else raster.opaque / 16):
            raise ValueError(
                "the image's last channel, read as alpha, makes all of it transparent: "
                "if that channel is not alpha, pass the others alone, as in image[..., :3]"
            )

    if raster.pixels.shape[-1] not in (2, 4):
        return raster
    extremes = arrays.extremes(raster.pixels[..., -1])
    readback.ask(extremes, check)
    return replace(raster, opaque=float(extremes[1])) if value_range else raster


def check_contrast(raster: Raster, name: str, readback: Readback) -> None:
    """Test a sample without its extremes, so that a few hot pixels hide nothing."""

    def warn(low: float, most_above: float, most_below: float, high: float) -> None:
        mostly_flat = most_below - most_above < 1e-6  # as behind a few spots
        if high - low < LOW_CONTRAST and not mostly_flat:
            black, white = (raster.black + x * (raster.white - raster.black) for x in (low, high))
            warnings.warn(
                f"{name}the image uses only {high - low:.1%} of its range, so its keypoints will "
                f"be few and poor. Most values lie in ({black:.5g}, {white:.5g}): pass that or "
                "the sensor's range as value_range, or value_range='auto'",
                LowContrastWarning,
                stacklevel=2,
            )

    rows, columns = (slice(None, None, side // SAMPLE_SIDE | 1) for side in raster.pixels.shape[:2])
    pixels = arrays.as_array(raster.pixels)[rows, columns]
    few = pixels.shape[0] * pixels.shape[1] // 1000
    places = few, 50 * few, ~(50 * few), ~few
    if isinstance(pixels, np.ndarray) and pixels.shape[2] in (1, 3):
        planes = np.array(pixels.T[:: -1 if raster.bgr else 1], np.float64, order="C")
        planes = ((planes - raster.black) / (raster.white - raster.black)).clip(0, 1)
        warn(*np.sort(to_gray(planes), None).take(places).tolist())
    else:
        sample = to_gray(raster.window(rows, columns, raster.device)).flatten().sort().values
        readback.ask(torch.stack([sample[place] for place in places]), warn)
