"""Resample a user's image under a homography, in its own type and with all its channels."""

from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .load import ImageLike, ImageOptions, read_pixels
from .raster import Raster

OPENCV_TYPES = "uint8", "uint16", "int16", "float32", "float64"
MAX_CHANNELS = 4
MIN_SHRINKING = 1.5
"""An image that a warp shrinks by more is blurred first, against aliasing."""


def warp_image(
    image: ImageLike | Raster,
    homography: ndarray,
    size: tuple[int, int],
    new_size: tuple[int, int],
    *,
    nearest: bool,
) -> Any:
    """An array or a tensor in its own layout; a file or a Pillow image as (H, W) or (H, W, C)."""
    if isinstance(image, Tensor):
        planes = image.detach().reshape(-1, *image.shape[-2:]).cpu()
        pixels = (planes.float() if planes.dtype == torch.bfloat16 else planes).permute(1, 2, 0)
        warped = warp_image(pixels.numpy(), homography, size, new_size, nearest=nearest)
        return (
            torch.from_numpy(warped)
            .permute(2, 0, 1)
            .reshape(*image.shape[:-2], *new_size[::-1])
            .to(image)
        )
    if not isinstance(image, ndarray):
        raster = image if isinstance(image, Raster) else read_pixels(image, ImageOptions(), "image")
        image = np.asarray(raster.pixels)
        image = image[..., 0] if image.shape[2] == 1 else image
    if image.ndim not in (2, 3) or image.shape[1::-1] != size:
        raise ValueError(
            f"the first image was {size[0]}x{size[1]}, but this one has shape {image.shape}"
        )
    channels = np.atleast_3d(image)
    groups = np.split(channels, range(MAX_CHANNELS, channels.shape[2], MAX_CHANNELS), 2)
    nearest = nearest or image.dtype == bool
    warped = np.dstack([_warp(group, homography, new_size, nearest) for group in groups])
    return warped[..., 0] if image.ndim == 2 else warped


def _warp(pixels: ndarray, homography: ndarray, size: tuple[int, int], nearest: bool) -> ndarray:
    import cv2

    kind = pixels.dtype.name if pixels.dtype.name in OPENCV_TYPES else "float64"
    source = np.ascontiguousarray(pixels, kind)
    middle = homography[2] @ [pixels.shape[1] / 2, pixels.shape[0] / 2, 1]
    shrinking = abs(middle**3 / np.linalg.det(homography)) ** 0.5
    if shrinking > MIN_SHRINKING and not nearest:
        source = cv2.GaussianBlur(source, (0, 0), 0.4 * np.sqrt(shrinking**2 - 1))
    flags = cv2.INTER_NEAREST if nearest else cv2.INTER_CUBIC
    # Replicating keeps the edge from fading. What lies beyond it is cleared afterwards.
    warped = cv2.warpPerspective(source, homography, size, None, flags, cv2.BORDER_REPLICATE)
    inside = cv2.warpPerspective(
        np.ones(pixels.shape[:2], np.uint8), homography, size, None, cv2.INTER_NEAREST
    )
    warped[inside == 0] = 0
    if pixels.dtype.kind in "iu" and kind == "float64":
        warped = np.rint(warped).clip(np.iinfo(pixels.dtype).min, np.iinfo(pixels.dtype).max)
    return warped.astype(pixels.dtype, copy=False)
