"""Copies of an image with other tones."""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from ..image import Raster
from .copies import WorkingCopy

SHADE, MIN_SHADE_SHARE = 0.1, 0.4
"""An image is lifted if this share of it is darker than that."""


def with_gray(image: WorkingCopy, gray: ndarray) -> WorkingCopy:
    old = image.raster
    new = Raster(gray[..., None], 0, 1, missing=old.missing, focal_length=old.focal_length)
    return replace(image, raster=new)


def has_deep_shade(image: WorkingCopy) -> bool:
    step = slice(None, None, image.side // 64 + 1)
    return bool((image.raster.window(step, step).mean(0) < SHADE).float().mean() > MIN_SHADE_SHARE)


def lifted(image: WorkingCopy) -> WorkingCopy:
    """The square root gives the shade the contrast that a longer exposure would."""
    return with_gray(image, np.sqrt(image.raster.gray()))


def inverted(image: WorkingCopy) -> WorkingCopy:
    return with_gray(image, 1 - image.raster.gray())
