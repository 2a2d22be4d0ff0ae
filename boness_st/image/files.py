"""Decode image files, by their content and at their full precision, into the stored frame."""

import io
import os
import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import IO, Any

import numpy as np
from PIL import Image

from .._support.extras import require
from . import deep
from .arrays import type_maximum
from .orientation import TO_UPRIGHT, valid_orientation
from .raster import Raster

FORMATS = ("JPEG", "PNG", "TIFF", "WEBP", "BMP", "GIF", "PPM", "AVIF", "JPEG2000")
HEIC_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"mif1", b"msf1")
TIFF_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
ORIENTATION_TAG = 0x0112


class ImageTooLargeError(ValueError):
    """The image has more pixels than `max_pixels` allows."""


def is_file(source: Any) -> bool:
    """Whether `source` is a path, encoded bytes or an open file."""
    named = isinstance(source, str | os.PathLike | bytes | bytearray | memoryview)
    return named or (hasattr(source, "read") and not hasattr(source, "shape"))


def check_size(size: tuple[int, int], max_pixels: int, name: str) -> None:
    """Refuse an image of (width, height) that is too large, or has no pixels."""
    if 0 in size:
        raise ValueError(f"{name} is {size[0]}x{size[1]}, and so has no pixels")
    if size[0] * size[1] > max_pixels:
        raise ImageTooLargeError(
            f"{name} is {size[0]}x{size[1]}, above the limit of {max_pixels} pixels: "
            "raise max_pixels if you trust it and have the memory"
        )


def decode(source: Any, max_pixels: int) -> Raster:
    """The first frame of a file. Its size is checked from the header."""
    stream: IO[bytes]
    if isinstance(source, str | os.PathLike):
        name, stream = os.fsdecode(source), open(source, "rb")  # noqa: SIM115
    else:
        content = source.read() if hasattr(source, "read") else source
        if isinstance(content, str):
            raise TypeError("the image file is open as text: open it with mode 'rb'")
        name, stream = "the encoded image", io.BytesIO(content)
    with stream, naming_damage(name):
        return _decode(stream if stream.seekable() else io.BytesIO(stream.read()), name, max_pixels)


@contextmanager
def naming_damage(name: str) -> Iterator[None]:
    """Decoders fail in many ways on a bad file. Users get one."""
    try:
        yield
    except (ImageTooLargeError, ImportError, MemoryError, Warning):
        raise
    except Exception as error:
        raise OSError(f"cannot read {name} as an image: {error}") from error


def _decode(stream: IO[bytes], name: str, max_pixels: int) -> Raster:
    start = stream.read(32)
    if not start:
        raise OSError("it is empty")
    if start[4:8] == b"ftyp" and start[8:12] in HEIC_BRANDS and b"avif" not in start:
        return _decode_heic(stream, name, max_pixels)
    if start[:4] in TIFF_STARTS:
        return _decode_tiff(stream, start, name, max_pixels)
    image = _open(stream, start)
    check_size(image.size, max_pixels, name)
    _warn_of_frames(image.format != "MPO" and getattr(image, "is_animated", False), name)
    raster = deep.decode_colour(stream, image) or _held_pixels(image)
    return replace(raster, exif_orientation=_orientation(image))


def _open(stream: IO[bytes], start: bytes) -> Image.Image:
    """`Image.open` for our formats, without its process-wide limit on pixels: we have our own."""
    Image.init()
    for factory, accepts in (Image.OPEN[kind] for kind in FORMATS if kind in Image.OPEN):
        if accepts and accepts(start) is True:
            stream.seek(0)
            return factory(stream, "")
    raise OSError(f"its content is not {', '.join(FORMATS)} or HEIC")


def _decode_tiff(stream: IO[bytes], start: bytes, name: str, max_pixels: int) -> Raster:
    page = deep.open_tiff(stream)
    size, orientation = (page.imagewidth, page.imagelength), deep.tiff_orientation(page)
    check_size(size, max_pixels, name)
    _warn_of_frames(any(not other.aspage().is_reduced for other in page.parent.pages[1:2]), name)
    raster = deep.decode_tiff(stream, page)
    if raster is None:
        image = _open(stream, start)
        # A TIFF checks Pillow's limit once more, unless its memory is already there.
        image.im = Image.new(image.mode, size).im
        raster = _held_pixels(image).turned(TO_UPRIGHT[orientation].inverse())  # Pillow turned it
    return replace(raster, exif_orientation=orientation)


def _decode_heic(stream: IO[bytes], name: str, max_pixels: int) -> Raster:
    """HEIC's turns belong to its coding and not to EXIF, so it counts as stored upright."""
    stream.seek(0)
    heif = require("pillow_heif", "heic").open_heif(stream, convert_hdr_to_8bit=False)
    check_size(heif.size, max_pixels, name)
    return deep.full_range(np.array(heif))


def from_pillow(image: Image.Image) -> Raster:
    """A Pillow image of any mode, in the frame that Pillow gives it.

    Loading drops the low bits of 16-bit colour. Until that has happened, the file still has them.
    """
    stream, raster = getattr(image, "fp", None), None
    if stream and getattr(image, "tile", None) and image.tell() == 0:
        if image.format == "TIFF":
            page = deep.open_tiff(stream)
            raster = deep.decode_tiff(stream, page)
            raster = raster and raster.turned(TO_UPRIGHT[deep.tiff_orientation(page)])
        else:
            raster = deep.decode_colour(stream, image)
    return raster or _held_pixels(image)


def _held_pixels(image: Image.Image) -> Raster:
    if image.mode in ("I", "F") or image.mode.startswith("I;16"):
        pixels = np.asarray(image)
        if image.mode == "I" and image.format in ("PNG", "PPM"):
            pixels = pixels.astype(np.uint16)  # these hold 16 bits, which Pillow widens
        if "transparency" in image.info:
            hidden = pixels == image.info["transparency"]
            pixels = np.where(hidden, pixels.dtype.type(type_maximum(pixels)), pixels)
        return deep.full_range(pixels)
    mode = "L" if image.mode in ("1", "L", "LA", "La") else "RGB"
    mode += "A" if image.has_transparency_data else ""
    return deep.full_range(np.asarray(image if image.mode == mode else image.convert(mode)))


def _orientation(image: Image.Image) -> int:
    try:
        return valid_orientation(image.getexif().get(ORIENTATION_TAG))
    except (SyntaxError, struct.error):  # viewers, too, show a file with broken EXIF as stored
        return 1


def _warn_of_frames(several: bool, name: str) -> None:
    if several:
        warnings.warn(f"{name} has several frames or pages: using the first", stacklevel=2)
