"""Open files with Pillow, and take the pixels of its images."""

import struct
from typing import IO

import numpy as np
from PIL import Image

from .deep import full_range
from .errors import UnreadableError
from .orientation import valid_orientation
from .raster import Raster

FORMATS = ("JPEG", "PNG", "TIFF", "WEBP", "BMP", "GIF", "PPM", "AVIF", "JPEG2000")
ORIENTATION_TAG = 0x0112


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


def exif_orientation(image: Image.Image) -> int:
    try:
        return valid_orientation(image.getexif().get(ORIENTATION_TAG))
    except (SyntaxError, struct.error):  # viewers, too, show a file with broken EXIF as stored
        return 1
