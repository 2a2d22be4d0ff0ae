"""Tell by the pixels what stands still in two images, and whether the rest agrees with a warp.

Stripes of no data, the frames of pages and a car's bonnet match by themselves, whatever lies
beside them.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from numpy import ndarray

from ..geometry.projective import resizing
from .copies import WorkingCopy
from .tones import with_gray

SIDE = 1024
"""The images are compared at no more than this size."""
WINDOW, BLUR = 7, 1
MIN_TEXTURE = 0.015
"""A window with a smaller standard deviation is flat."""
AGREES, DIFFERS = 0.85, 0.5
"""Correlations of windows."""
MIN_DIFFERING = 0.25
"""If a smaller share of the textured windows differs, the images show one scene."""
EQUAL = 0.01


@dataclass(frozen=True)
class Comparison:
    """Two images. Maps are of a small copy of the first, and homographies between the images."""

    first: WorkingCopy
    second: WorkingCopy

    def differs_under(self, homography: ndarray) -> bool:
        """Whether much of the first image neither follows the homography, nor stands still."""
        moved = self._correlations(homography)
        differing, least = moved < DIFFERS, MIN_DIFFERING * np.isfinite(moved).sum()
        if differing.sum() <= least:
            return False
        in_place = np.nan_to_num(self._in_place)
        in_small = self._to_small @ homography @ np.linalg.inv(self._to_small)
        is_still = np.maximum(in_place, _pulled_back(in_place, in_small)) > DIFFERS
        return bool((differing & ~is_still).sum() > least)

    def without_still_content(self) -> tuple[WorkingCopy, WorkingCopy]:
        import cv2

        equal = np.abs(self._gray - self._second_gray(np.eye(3))) < EQUAL
        equal = cv2.morphologyEx(equal.astype(np.uint8), cv2.MORPH_OPEN, np.ones((2, 2), np.uint8))
        marks = np.dstack([self._in_place > AGREES, equal]).astype(np.uint8)
        hide = partial(_hidden, marks=marks, to_marks=self._to_small)
        return hide(self.first), hide(self.second)

    @cached_property
    def _gray(self) -> ndarray:
        return self.first.shrunk(SIDE).raster.gray()

    @cached_property
    def _to_small(self) -> ndarray:
        return resizing(self.first.raster.size, self._gray.shape[::-1])

    @cached_property
    def _in_place(self) -> ndarray:
        return self._correlations(np.eye(3))

    def _second_gray(self, homography: ndarray) -> ndarray:
        small = self.second.shrunk(SIDE)
        to_second = np.linalg.inv(small.to_image) @ homography @ np.linalg.inv(self._to_small)
        return _pulled_back(small.raster.gray(), to_second, self._gray.shape[::-1])

    def _correlations(self, homography: ndarray) -> ndarray:
        """With tones that both images have: what one exposure has lost is no difference."""
        first, second = self._gray, self._second_gray(homography)
        second = _toned_like(_toned_like(second, first), second)
        return _correlations(_toned_like(first, second), second)


def _pulled_back(image: ndarray, to_image: ndarray, size: tuple[int, ...] | None = None) -> ndarray:
    """The image's values at the places that a homography takes each pixel to."""
    import cv2

    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    size = size or image.shape[::-1]
    return cv2.warpPerspective(image, to_image, size, None, flags, cv2.BORDER_REPLICATE)


def _toned_like(image: ndarray, other: ndarray) -> ndarray:
    """Histogram matching, at 256 levels."""
    import cv2

    shares = np.linspace(0, 1, 65)
    levels, others = (np.quantile(x[::4, ::4], shares) for x in (image, other))
    table = np.interp(np.linspace(0, 1, 256), levels, others).astype(np.float32)
    return cv2.LUT(cv2.convertScaleAbs(image, alpha=255), table)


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


def _hidden(image: WorkingCopy, marks: ndarray, to_marks: ndarray) -> WorkingCopy:
    """Keypoints keep off what agrees. What is equal is painted over, as descriptors reach far."""
    import cv2

    marks = _pulled_back(marks, to_marks, image.raster.size)
    agrees, kept = marks[..., 0] > 0, 1 - cv2.dilate(marks[..., 1], np.ones((3, 3), np.uint8))
    gray, reach = image.raster.gray(), (6 * WINDOW + 1,) * 2
    weights = cv2.blur(kept.astype(np.float32), reach) + 1e-3
    around = (cv2.blur(gray * kept, reach) + 1e-3 * gray) / weights
    mask = ~agrees if image.mask is None else image.mask & ~agrees
    return replace(with_gray(image, np.where(kept, gray, around)), mask=mask)
