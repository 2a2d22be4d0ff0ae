"""PNG, PNM and JPEG 2000 with more than 8 bits a sample, which Pillow would cut short."""

import re
from typing import IO

import numpy as np
from PIL import Image

from .._support.extras import require
from .arrays import type_maximum
from .raster import Raster

CODESTREAM = b"\xff\x4f\xff\x51"
"""JPEG 2000's first two markers. The first band's sign and bits follow at a fixed distance."""
TO_BITS, SIGNED = 42, 0x80


def full_range(pixels: np.ndarray, white: float | None = None) -> Raster:
    """(H, W) or (H, W, C) pixels from 0 to `white`; by default, that of their type."""
    white = float(white or type_maximum(pixels))
    return Raster(np.atleast_3d(pixels), 0.0, white, opaque=white)


def decode_deep(stream: IO[bytes], image: Image.Image) -> Raster | None:
    """None for a file that Pillow reads whole."""
    stream.seek(0)
    if image.format == "JPEG2000":
        return _jpeg_2000(stream.read(), image)
    if image.mode not in ("RGB", "RGBA", "LA"):
        return None
    header = stream.read(4096)
    if image.format == "PNG" and header[24] == 16:
        return full_range(with_opencv(header + stream.read()))
    if image.format == "PPM":
        white = int(re.sub(rb"#[^\r\n]*", b" ", header).split()[3])
        if white > 255:
            return full_range(with_opencv(header + stream.read()), white)
    return None


def _jpeg_2000(content: bytes, image: Image.Image) -> Raster | None:
    depth = content[content.index(CODESTREAM) + TO_BITS]
    signed, bits = depth >= SIGNED, depth % SIGNED + 1
    if bits <= 8 and not signed:
        return None
    if signed or bits > 16 or image.mode == "LA":  # beyond OpenCV
        pixels = require("imagecodecs", "tiff").jpeg2k_decode(content)
    else:
        pixels = with_opencv(content)
    return full_range(pixels, 2 ** (bits - signed) - 1)


def with_opencv(content: bytes) -> np.ndarray:
    """Deep pixels as (H, W), RGB or RGBA."""
    import cv2  # slow to import, and only these files need it

    pixels = cv2.imdecode(np.frombuffer(content, np.uint8), cv2.IMREAD_UNCHANGED)
    if pixels is None or pixels.dtype == np.uint8:
        raise ValueError("OpenCV cannot decode it at full precision")
    if pixels.ndim == 3:
        pixels[..., [0, 2]] = pixels[..., [2, 0]]
    return pixels
