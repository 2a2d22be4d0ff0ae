"""Which values are black and white in an image that uses little of its range."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from numpy import ndarray

from .._support.devices import Readback
from .._support.messages import argument
from .arrays import as_array, colour
from .raster import Raster, to_gray

LOW_CONTRAST = 0.1
"""An image is dim if all but the extremes of a sample lie within this share of its range."""
SAMPLE_SIDE, LIMITS_SIDE = 40, 256
"""The sides of the samples that tell whether an image is dim, and where its values lie."""
TAIL = 0.001
FENCE = 0.5
"""Beyond the quantiles `TAIL`, and this share of their distance further, a value is an outlier."""
MAX_NOISE_SPREAD = 2
"""A sample is noise if its values differ by less than this multiple of what neighbours do."""
MIN_SPOT = 3
"""Spots stand out from noise if they exceed its range by this multiple."""


class LowContrastWarning(UserWarning):
    """The image uses so little of the `value_range` that its keypoints will be few and poor."""


def if_dim(raster: Raster, readback: Readback, then: Callable[[], object]) -> None:
    """Test a sample without its extremes, so that a few hot pixels hide nothing."""

    def test(low: float, most_above: float, most_below: float, high: float) -> None:
        mostly_flat = most_below - most_above < 1e-6  # as behind a few spots
        if high - low < LOW_CONTRAST and not mostly_flat:
            then()

    rows, columns = (slice(None, None, side // SAMPLE_SIDE | 1) for side in raster.pixels.shape[:2])
    pixels = as_array(raster.pixels)[rows, columns]
    few = pixels.shape[0] * pixels.shape[1] // 1000
    places = few, 50 * few, ~(50 * few), ~few
    if isinstance(pixels, ndarray) and pixels.shape[2] in (1, 3):
        planes = np.array(pixels.T[:: -1 if raster.bgr else 1], np.float64, order="C")
        planes = ((planes - raster.black) / (raster.white - raster.black)).clip(0, 1)
        test(*np.sort(to_gray(planes), None).take(places).tolist())
    else:
        sample = to_gray(raster.window(rows, columns, raster.device)).flatten().sort().values
        readback.ask(torch.stack([sample[place] for place in places]), test)


def warn_of_range(name: str) -> None:
    warnings.warn(
        f"{name}the image uses under a tenth of its {argument('value_range')}, so its keypoints "
        "will be few and poor. Without that option, it would be stretched",
        LowContrastWarning,
        stacklevel=2,
    )


def stretched(raster: Raster, *, even_noise: bool = False) -> Raster:
    """From the smallest to the largest value that is no outlier, such as a hot pixel.

    Behind a few spots, such as stars, the outliers are all that there is, and count. Mere noise is
    left as it is, unless `even_noise`.
    """
    pixels = _on_host(raster)
    shown = pixels[..., -1] != 0 if pixels.shape[2] in (2, 4) else None
    pixels = colour(pixels) if shown is None or not shown.any() else colour(pixels)[shown][None]
    low, high = float(pixels.min()), float(pixels.max())
    sample, neighbours = _sample_with_neighbours(pixels)
    first, lower, upper, last = np.quantile(sample, [TAIL, 0.02, 0.98, 1 - TAIL])
    is_noise = upper - lower <= MAX_NOISE_SPREAD * np.quantile(np.abs(sample - neighbours), 0.96)
    if not is_noise:
        fences = first - FENCE * (last - first), last + FENCE * (last - first)
        low = low if low >= fences[0] else float(pixels[pixels >= fences[0]].min())
        high = high if high <= fences[1] else float(pixels[pixels <= fences[1]].max())
    elif not even_noise and high - low < MIN_SPOT * (upper - lower):
        return raster
    return replace(raster, black=low, white=high if high > low else low + abs(low) + 1)


def _on_host(raster: Raster) -> ndarray:
    pixels = as_array(raster.pixels if isinstance(raster.pixels, ndarray) else raster.pixels.cpu())
    return pixels if isinstance(pixels, ndarray) else pixels.float().numpy()


def _sample_with_neighbours(pixels: ndarray) -> tuple[ndarray, ndarray]:
    """Some of the (H, W, C) pixels, and those beside them."""
    height, width = pixels.shape[:2]
    rows = np.arange(0, height, height // LIMITS_SIDE + 1)[:, None]
    columns = np.arange(0, width, width * len(rows) // LIMITS_SIDE**2 + 1)
    beside = np.minimum(columns + 1, width - 1)
    return pixels[rows, columns].astype(float), pixels[rows, beside].astype(float)
