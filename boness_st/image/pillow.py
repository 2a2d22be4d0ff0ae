"""Decode with Pillow, and with OpenCV where Pillow would drop all but 8 bits of a sample."""

import re
from typing import IO

import numpy as np
from PIL import Image

from .._support.extras import require
from .arrays import type_maximum
from .errors import UnreadableError
from .raster import Raster

FORMATS = ("JPEG", "PNG", "TIFF", "WEBP", "BMP", "GIF", "PPM", "AVIF", "JPEG2000")

CODESTREAM = b"\xff\x4f\xff\x51"
"""JPEG 2000's first two markers. The first band's sign and bits follow at a fixed distance."""
TO_BITS, SIGNED = 42, 0x80


def open_image(stream: IO[bytes]) -> Image.Image:
    """`Image.open` for our formats, without its process-wide limit on pixels: we have our own."""
    Image.init()
    stream.seek(0)
    start = stream.read(32)
    for factory, accepts in (Image.OPEN[kind] for kind in FORMATS if kind in Image.OPEN):
        if accepts and accepts(start) is True:
            stream.seek(0)
            return factory(stream, "")
    raise UnreadableError(
        f"its content is not {', '.join(FORMATS)} or HEIC. Convert it, or pass an array"
    )


def held_pixels(image: Image.Image) -> Raster:
    """Grey or RGB, with alpha if any pixel may be transparent."""
    if image.mode in ("I", "F") or image.mode.startswith("I;16"):
        pixels = np.asarray(image)
        if image.mode == "I" and image.format in ("PNG", "PPM"):
            pixels = pixels.astype(np.uint16)  # these hold 16 bits, which Pillow widens
        if "transparency" in image.info:
            shown = pixels != image.info["transparency"]
            pixels = np.dstack([pixels, shown * pixels.dtype.type(full_range(pixels).white)])
        return full_range(pixels)
    mode = "L" if image.mode in ("1", "L", "LA", "La") else "RGB"
    mode += "A" if image.has_transparency_data else ""
    return full_range(np.asarray(image if image.mode == mode else image.convert(mode)))


def whole_pixels(stream: IO[bytes], image: Image.Image) -> Raster:
    """`held_pixels` of a file. Pillow gives zeros for rows that a PNG lacks; libpng refuses it."""
    if image.format == "PNG":
        stream.seek(0)
        content, (width, height) = stream.read(), image.size
        box = 0, max(height - 2, 0), width, height  # `crop` would apply Pillow's limit on sizes
        last_rows = np.asarray(image.resize((width, 2), Image.Resampling.NEAREST, box))
        if not all(row.any() for row in last_rows):
            with_opencv(content, deep=False)
    return held_pixels(image)


def full_range(pixels: np.ndarray, white: float | None = None) -> Raster:
    """(H, W) or (H, W, C) pixels from 0 to `white`; by default, that of their type."""
    white = float(white or type_maximum(pixels))
    return Raster(np.atleast_3d(pixels), 0.0, white, opaque=white)


def decode_deep(stream: IO[bytes], image: Image.Image) -> Raster | None:
    """Decode a PNG, PNM or JPEG 2000 of over 8 bits. None for a file that Pillow reads whole."""
    stream.seek(0)
    if image.format == "JPEG2000":
        return _jpeg_2000(stream.read())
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


def _jpeg_2000(content: bytes) -> Raster | None:
    depth = content[content.index(CODESTREAM) + TO_BITS]
    signed, bits = depth >= SIGNED, depth % SIGNED + 1
    if bits <= 8 and not signed:
        return None
    pixels = require("imagecodecs", "tiff").jpeg2k_decode(content)
    return full_range(pixels, 2 ** (bits - signed) - 1)


def with_opencv(content: bytes, *, deep: bool = True) -> np.ndarray:
    """Deep pixels as (H, W), RGB or RGBA."""
    import cv2  # slow to import, and only these files need it

    pixels = cv2.imdecode(np.frombuffer(content, np.uint8), cv2.IMREAD_UNCHANGED)
    if pixels is None or (deep and pixels.dtype == np.uint8):
        raise ValueError("OpenCV cannot decode it at full precision")
    if pixels.ndim == 3:
        pixels[..., [0, 2]] = pixels[..., [2, 0]]
    return pixels
