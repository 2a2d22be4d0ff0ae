"""Files with more than 8 bits a sample, which Pillow would cut short, misread or refuse."""

import re
from dataclasses import replace
from typing import IO, Any

import numpy as np
from PIL import Image, TiffImagePlugin

from .arrays import type_maximum
from .raster import Raster

WIDTH, HEIGHT, BITS, PHOTOMETRIC, SAMPLES, PLANAR, EXTRA_SAMPLES = 256, 257, 258, 262, 277, 284, 338
WHITE_IS_ZERO, BLACK_IS_ZERO, RGB = 0, 1, 2


def full_range(pixels: np.ndarray) -> Raster:
    """(H, W) or (H, W, C) pixels that use the range of their type."""
    white = type_maximum(pixels)
    return Raster(np.atleast_3d(pixels), 0.0, white, opaque=white)


def decode_colour(stream: IO[bytes], image: Image.Image) -> Raster | None:
    """A 16-bit PNG or PNM with several channels; None for any other file."""
    stream.seek(0)
    header = stream.read(4096)
    if image.mode not in ("RGB", "RGBA", "LA"):
        return None
    if image.format == "PNG" and header[24] == 16:
        return full_range(_opencv(stream))
    if image.format == "PPM":
        white = int(re.sub(rb"#[^\r\n]*", b" ", header).split()[3])
        if white > 255:
            return replace(full_range(_opencv(stream)), white=float(white))
    return None


def tiff_tags(stream: IO[bytes]) -> Any:
    """The tags of a TIFF's first page; None for any other file."""
    stream.seek(0)
    header = stream.read(16)
    if header[:4] not in TiffImagePlugin.PREFIXES:
        return None
    tags = TiffImagePlugin.ImageFileDirectory_v2(header if header[2] == 43 else header[:8])
    stream.seek(tags.next)
    tags.load(stream)
    if WIDTH not in tags or HEIGHT not in tags:
        raise OSError("the TIFF is truncated or has no image")
    return tags


def decode_tiff(stream: IO[bytes], tags: Any) -> Raster | None:
    """A TIFF with more than 8 bits a sample, upright; None for one with fewer."""
    bits, samples, photometric = (
        max(tags.get(BITS, (1,))),
        tags.get(SAMPLES, 1),
        tags.get(PHOTOMETRIC),
    )
    if bits <= 8:
        return None
    gray = samples == 1 and photometric in (WHITE_IS_ZERO, BLACK_IS_ZERO, None)
    if not gray and not (samples in (3, 4) and photometric == RGB):
        raise OSError(
            f"it is a {bits}-bit TIFF with {samples} bands that are neither grey nor RGB. "
            "Read it with tifffile or rasterio, and pass one band or three as an array"
        )
    pixels = _opencv(stream)
    if samples == 4 and tags.get(EXTRA_SAMPLES, (0,))[0] == 0:
        pixels = pixels[..., :3]  # a fourth band that is not alpha, such as near infrared
    if photometric == WHITE_IS_ZERO:
        pixels = pixels.dtype.type(type_maximum(pixels)) - pixels
    return full_range(pixels)


def _opencv(stream: IO[bytes]) -> np.ndarray:
    import cv2  # slow to import, and only these files need it

    stream.seek(0)
    pixels = cv2.imdecode(np.frombuffer(stream.read(), np.uint8), cv2.IMREAD_UNCHANGED)
    if pixels is None or pixels.itemsize == 1:
        raise OSError("it is truncated, damaged, or of a kind that OpenCV cannot decode")
    if pixels.ndim == 3:
        pixels[..., [0, 2]] = pixels[..., [2, 0]]
    return pixels
