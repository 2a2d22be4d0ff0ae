"""Copies of two images with other tones, or without what stands still in both."""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from ..geometry.projective import resizing
from ..image import Raster
from .copies import WorkingCopy

SHADE, MIN_SHADE_SHARE = 0.1, 0.4
"""An image is lifted if this share of it is darker than that."""
SIDE = 1024
"""The images are compared at no more than this size."""
WINDOW, BLUR = 7, 1
MIN_TEXTURE = 0.015
"""A window with a smaller standard deviation is flat."""
AGREES, DIFFERS = 0.85, 0.5
"""Correlations of windows."""
MIN_DIFFERING = 0.35
"""If a smaller share of the textured windows differs, the images show one scene."""
EQUAL = 0.01


def _with_gray(image: WorkingCopy, gray: ndarray) -> WorkingCopy:
    old = image.raster
    new = Raster(gray[..., None], 0, 1, missing=old.missing, focal_length=old.focal_length)
    return replace(image, raster=new)


def has_deep_shade(image: WorkingCopy) -> bool:
    step = slice(None, None, image.side // 64 + 1)
    return bool((image.raster.window(step, step).mean(0) < SHADE).float().mean() > MIN_SHADE_SHARE)


def lifted(image: WorkingCopy) -> WorkingCopy:
    """The square root gives the shade the contrast that a longer exposure would."""
    return _with_gray(image, np.sqrt(image.raster.gray()))


def inverted(image: WorkingCopy) -> WorkingCopy:
    return _with_gray(image, 1 - image.raster.gray())


def without_still_content(
    first: WorkingCopy, second: WorkingCopy, homography: ndarray
) -> tuple[WorkingCopy, WorkingCopy] | None:
    """If a part agrees in place while much else differs: the images with that part hidden.

    Stripes of no data and the frames of pages match by themselves, whatever lies between them.
    """
    import cv2

    small0, small1 = first.shrunk(SIDE), second.shrunk(SIDE)
    to_second = np.linalg.inv(small1.to_image) @ homography @ small0.to_image
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    gray0, gray1 = small0.raster.gray(), small1.raster.gray()
    gray1 = cv2.warpPerspective(
        gray1, to_second, small0.raster.size, None, flags, cv2.BORDER_REPLICATE
    )
    correlations = _correlations(gray0, gray1)
    if (correlations < DIFFERS).sum() <= MIN_DIFFERING * np.isfinite(correlations).sum():
        return None
    equal = (np.abs(gray0 - gray1) < EQUAL).astype(np.uint8)
    equal = cv2.morphologyEx(equal, cv2.MORPH_OPEN, np.ones((3, 3), np.uint8))
    marks = np.dstack([correlations > AGREES, equal]).astype(np.uint8)
    to_first = resizing(small0.raster.size, first.raster.size)
    return _hidden(first, marks, to_first), _hidden(second, marks, homography @ to_first)


def _correlations(first: ndarray, second: ndarray) -> ndarray:
    """Of the windows around each pixel; NaN where both are flat, but for noise."""
    import cv2

    min_texture = max(MIN_TEXTURE, _noise(first), _noise(second))
    first, second = (cv2.GaussianBlur(image, (0, 0), BLUR) for image in (first, second))

    def mean(image: ndarray) -> ndarray:
        return cv2.blur(image, (WINDOW, WINDOW))

    mean0, mean1 = mean(first), mean(second)
    variance0, variance1 = mean(first**2) - mean0**2, mean(second**2) - mean1**2
    products = np.sqrt((variance0 * variance1).clip(MIN_TEXTURE**4))
    is_textured = np.maximum(variance0, variance1) > min_texture**2
    return np.where(is_textured, (mean(first * second) - mean0 * mean1) / products, np.nan)


def _noise(gray: ndarray) -> float:
    """Its standard deviation, by the median of the finest diagonal differences (Donoho)."""
    differences = np.diff(np.diff(gray, axis=0)[::2], axis=1)[:, ::2] / 2
    return float(1.48 * np.median(np.abs(differences))) if differences.size else 0


def _hidden(image: WorkingCopy, marks: ndarray, to_image: ndarray) -> WorkingCopy:
    """Keypoints keep off what agrees. What is equal is painted over, as descriptors reach far."""
    import cv2

    marks = cv2.warpPerspective(marks, to_image, image.raster.size, flags=cv2.INTER_NEAREST)
    agrees, kept = marks[..., 0] > 0, 1 - cv2.dilate(marks[..., 1], np.ones((3, 3), np.uint8))
    gray, reach = image.raster.gray(), (6 * WINDOW + 1,) * 2
    weights = cv2.blur(kept.astype(np.float32), reach) + 1e-3
    around = (cv2.blur(gray * kept, reach) + 1e-3 * gray) / weights
    mask = ~agrees if image.mask is None else image.mask & ~agrees
    return replace(_with_gray(image, np.where(kept, gray, around)), mask=mask)
