"""Decode image files by their content, at full precision, in the stored frame."""

import io
import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np
from PIL import Image

from .._support.extras import require
from . import pillow, tiff
from .errors import RAW, VIDEO, UnreadableError, check_size, naming_damage
from .exif import focal_length, read_exif
from .folders import RAW_SUFFIXES, VIDEO_SUFFIXES
from .pillow import decode_deep, full_range
from .raster import TO_UPRIGHT, Raster

HEIC_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"mif1", b"msf1")
RAW_STARTS = (b"IIRO", b"IIRS", b"MMOR", b"IIU\0", b"FUJIFILM", b"FOVb", b"\0MRM", b"II\x1a\0")
RAW_MARKS = (b"CR\x02\0", b"crx ", b"IIII")
"""At byte 8 of Canon's CR2 and CR3, and of Phase One's IIQ. Other makers' are found as TIFFs."""


def is_file(source: object) -> bool:
    """Whether `source` is a path, encoded bytes or an open file."""
    named = isinstance(source, str | os.PathLike | bytes | bytearray | memoryview)
    return named or (hasattr(source, "read") and not hasattr(source, "shape"))


def decode(source: Any, max_pixels: int) -> Raster:
    """The first frame of a file. Its size is checked from the header."""
    if not isinstance(source, str | os.PathLike):
        content = source.read() if hasattr(source, "read") else source
        if isinstance(content, str):
            raise TypeError("the image file is open as text: open it with mode 'rb'")
        return _decode(io.BytesIO(content), "the encoded image", max_pixels)
    name = os.fsdecode(source)
    with open(source, "rb") as file:
        raster = _decode(file if file.seekable() else io.BytesIO(file.read()), name, max_pixels)
    if not os.path.isfile(f"{name}.msk"):  # where GDAL keeps a mask that is not in the file
        return raster
    mask = decode(f"{name}.msk", max_pixels)
    if mask.size != raster.size:
        raise ValueError(f"{name}.msk has another size than its image: remove it, or make it anew")
    return raster.without(np.asarray(mask.pixels)[..., 0] == 0)


def _decode(stream: IO[bytes], name: str, max_pixels: int) -> Raster:
    with naming_damage(name):
        start = stream.read(32)
        if not start:
            raise UnreadableError("it is empty")
        is_tiff = start[:4] in tiff.STARTS
        marked = start[8:12] in RAW_MARKS and (is_tiff or start[4:8] == b"ftyp")
        named = is_tiff and Path(name).suffix.lower() in RAW_SUFFIXES
        if marked or named or start.startswith(RAW_STARTS):
            raise UnreadableError(RAW)
        if start[4:8] == b"ftyp" and start[8:12] in HEIC_BRANDS and b"avif" not in start:
            return _decode_heic(stream, name, max_pixels)
        if _is_video(start, name):
            raise UnreadableError(VIDEO)
        raster, several = (tiff.decode_tiff if is_tiff else _decode_other)(stream, name, max_pixels)
        if several:
            warnings.warn(f"{name} has several frames or pages: using the first", stacklevel=2)
        return raster


def _is_video(start: bytes, name: str) -> bool:
    """MP4 and its kin, Matroska and AVI by their content; others by their suffix."""
    mp4 = start[4:8] in (b"ftyp", b"moov", b"mdat") and b"avi" not in start[8:]
    known = mp4 or start.startswith(b"\x1aE\xdf\xa3") or start[8:12] == b"AVI "
    return known or Path(name).suffix.lower() in VIDEO_SUFFIXES - {".mp4", ".mov", ".avi"}


def _decode_other(stream: IO[bytes], name: str, max_pixels: int) -> tuple[Raster, bool]:
    image = pillow.open_image(stream)
    check_size(image.size, max_pixels, name)
    several = image.format != "MPO" and getattr(image, "is_animated", False)
    raster = decode_deep(stream, image) or pillow.whole_pixels(stream, image)
    return replace(raster, **read_exif(image)), several


def _decode_heic(stream: IO[bytes], name: str, max_pixels: int) -> Raster:
    """HEIC's rotations belong to its coding and not to EXIF, so it counts as stored upright."""
    stream.seek(0)
    heif = require("pillow_heif", "heic").open_heif(stream, convert_hdr_to_8bit=False)
    check_size(heif.size, max_pixels, name)
    tags = Image.Exif()
    tags.load(heif.info.get("exif") or b"")
    return replace(full_range(np.array(heif)), focal_length=focal_length(tags, heif.size))


def from_pillow(image: Image.Image, max_pixels: int) -> Raster:
    """A Pillow image of any mode, in the frame that Pillow gives it.

    Loading drops the low bits of 16-bit colour. Until that has happened, the file still has them.
    """
    name, stream = "the Pillow image", getattr(image, "fp", None)
    check_size(image.size, max_pixels, name)
    with naming_damage(name):
        if not (stream and getattr(image, "tile", None) and image.tell() == 0):
            raster = pillow.held_pixels(image)
        elif image.format != "TIFF":
            raster = decode_deep(stream, image) or pillow.whole_pixels(stream, image)
        else:
            stored = tiff.decode_tiff(stream, name, max_pixels)[0]
            return replace(stored.turned(TO_UPRIGHT[stored.exif_orientation]), exif_orientation=1)
        return replace(raster, focal_length=read_exif(image)["focal_length"])
