"""Pairs from plain photographs: each against a copy under a known warp and another light."""

import math
import zlib
from collections.abc import Iterable
from pathlib import Path

import cv2
import numpy as np
from numpy import ndarray
from numpy.random import Generator
from PIL import Image

from .._support.messages import progress_bar, say
from ..geometry.projective import rotation_2d, translation
from ..image import ImageOptions, load_image
from .pairs import ImageFile, ImagePair, PairSet

TOP_K = 512
"""With more keypoints than a small image has corners, their ranking would not show."""
MAX_PHOTOS = 200
MIN_SIDE, MAX_SIDE = 64, 1024
MIN_PAIRS = 48
MAX_WARPS = 6
"""Each photograph gives as many pairs as make `MIN_PAIRS` in all, up to this."""
MAX_ANGLE = math.radians(20)
MAX_ZOOM, MAX_TILT = 1.6, 1.4
MAX_PERSPECTIVE = 0.3
"""The scale changes by at most about this share across the image, on each axis."""
LOG_GAMMA, LOG_SHADE, MAX_NOISE = 0.3, 0.2, 0.02


def warped_pairs(name: str, photos: Iterable[Path], folder: Path, options: ImageOptions) -> PairSet:
    """Write the pairs into `folder`, with a scene for each usable photograph.

    A photograph's pairs depend on its pixels alone, so they are the same in every run.
    """
    photos, pairs = list(photos), []
    photos = photos[:: math.ceil(len(photos) / MAX_PHOTOS) or 1]
    warps = min(math.ceil(MIN_PAIRS / max(len(photos), 1)), MAX_WARPS)
    for number, path in enumerate(progress_bar(photos, "warps", unit="image")):
        try:
            image = _read(path, options)
        except (OSError, ValueError, ImportError) as error:
            say(f"skipped {path}: {error}")
            continue
        scene, random = folder / str(number), np.random.default_rng(zlib.crc32(image.tobytes()))
        first = _write(image, scene / "photo.png")
        for index in range(warps):
            other, homography = _warped(image, random)
            second = _write(_relit(other, random), scene / f"warp-{index}.png")
            pairs.append(ImagePair(first, second, homography))
    if len(pairs) < 2 * warps:
        raise ValueError(f"{name} has fewer than two usable images, which a standard error needs")
    return PairSet(name, pairs, "homography", warped=True)


def _read(path: Path, options: ImageOptions) -> ndarray:
    """(H, W, 1 or 3) floats."""
    raster = load_image(path, options).shrunk(MAX_SIDE)
    if min(raster.size) < MIN_SIDE:
        raise ValueError(f"its shorter side is under {MIN_SIDE} px")
    image = raster.window().permute(1, 2, 0).contiguous().numpy()
    if not np.ptp(image, (0, 1)).any():
        raise ValueError("it is blank")
    return image


def _write(image: ndarray, path: Path) -> ImageFile:
    path.parent.mkdir(parents=True, exist_ok=True)
    levels = np.rint(255 * image.clip(0, 1)).astype(np.uint8)
    Image.fromarray(levels.squeeze()).save(path, compress_level=1)
    return ImageFile(path)


def _warped(image: ndarray, random: Generator) -> tuple[ndarray, ndarray]:
    """A smaller, turned and tilted view of the image, and the homography to it."""
    size, zoom = np.array(image.shape[1::-1]), MAX_ZOOM ** -random.random()
    axis, new = rotation_2d(random.uniform(0, math.pi)), np.rint(size * zoom).astype(int)
    tilt = axis @ np.diag([MAX_TILT ** random.random(), 1]) @ axis.T
    view = np.eye(3)
    view[:2, :2] = zoom * rotation_2d(random.uniform(-MAX_ANGLE, MAX_ANGLE)) @ tilt
    view[2, :2] = random.uniform(-MAX_PERSPECTIVE, MAX_PERSPECTIVE, 2) / size.max()
    homography = translation((new - 1) / 2) @ view @ translation(-(size - 1) / 2)
    doubling = np.array([[2, 0, 0.5], [0, 2, 0.5], [0, 0, 1]])  # 2x2 samples for each pixel
    fine = cv2.warpPerspective(
        image, doubling @ homography, (2 * new).tolist(), borderMode=cv2.BORDER_REPLICATE
    )
    return np.atleast_3d(cv2.resize(fine, new.tolist(), interpolation=cv2.INTER_AREA)), homography


def _relit(image: ndarray, random: Generator) -> ndarray:
    """The image with another tone curve, a smooth pattern of light and shade, and noise."""
    shade = cv2.resize(np.exp(random.normal(0, LOG_SHADE, (4, 4))), image.shape[1::-1])[..., None]
    noise = random.normal(0, random.uniform(0, MAX_NOISE), shade.shape)
    return image ** math.exp(random.normal(0, LOG_GAMMA)) * shade + noise
