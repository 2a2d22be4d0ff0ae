"""Files with more than 8 bits a sample, which Pillow would cut short, misread or refuse."""

import re
from dataclasses import replace
from typing import IO, Any

import numpy as np
from PIL import Image

from .arrays import type_maximum
from .orientation import TO_UPRIGHT, valid_orientation
from .raster import Raster

WHITE_IS_ZERO, BLACK_IS_ZERO, RGB = 0, 1, 2
PREMULTIPLIED_ALPHA, ALPHA = 1, 2


def full_range(pixels: np.ndarray) -> Raster:
    """(H, W) or (H, W, C) pixels that use the range of their type."""
    white = type_maximum(pixels)
    return Raster(np.atleast_3d(pixels), 0.0, white, opaque=white)


def decode_colour(stream: IO[bytes], image: Image.Image) -> Raster | None:
    """A 16-bit PNG or PNM with several channels; None for any other file."""
    if image.mode not in ("RGB", "RGBA", "LA"):
        return None
    stream.seek(0)
    header = stream.read(4096)
    if image.format == "PNG" and header[24] == 16:
        return full_range(_opencv(stream))
    if image.format == "PPM":
        white = int(re.sub(rb"#[^\r\n]*", b" ", header).split()[3])
        if white > 255:
            return replace(full_range(_opencv(stream)), white=float(white))
    return None


def open_tiff(stream: IO[bytes]) -> Any:
    """A TIFF's first page, with only its tags read."""
    import tifffile

    stream.seek(0)
    pages = tifffile.TiffFile(stream, name="image").pages
    if not pages:
        raise OSError("the TIFF is truncated or has no image")
    return pages[0]


def tiff_orientation(page: Any) -> int:
    return valid_orientation(page.tags.valueof("Orientation"))


def decode_tiff(stream: IO[bytes], page: Any) -> Raster | None:
    """A TIFF with more than 8 bits a sample, or signed ones, as stored; None for any other."""
    bits, bands = int(np.max(page.bitspersample)), page.samplesperpixel
    colours = {WHITE_IS_ZERO: 1, BLACK_IS_ZERO: 1, RGB: 3}.get(page.photometric)
    has_alpha = tuple(page.extrasamples) in ((PREMULTIPLIED_ALPHA,), (ALPHA,))
    plain = bits <= 8 and page.sampleformat == 1
    # Beside RGB a fourth band, such as near infrared, can be passed over. Others cannot.
    if (colours == 1 and bands > 1 + has_alpha) or bands > 4 + has_alpha or not (colours or plain):
        raise OSError(
            f"it is a {bits}-bit TIFF with {bands} bands that are neither grey nor RGB. "
            "Read it with tifffile or rasterio, and pass one band or three as an array"
        )
    if plain or not colours:
        return None
    raster = _tiff_pixels(stream, page)
    pixels = np.asarray(raster.pixels[..., : colours + has_alpha])
    colour = pixels[..., :colours]
    if page.photometric == WHITE_IS_ZERO:
        colour[:] = pixels.dtype.type(raster.white) - colour
    if tuple(page.extrasamples) == (PREMULTIPLIED_ALPHA,):
        pixels = colour + (pixels.dtype.type(raster.white) - pixels[..., -1:])  # laid on white
    return replace(raster, pixels=pixels)


def _tiff_pixels(stream: IO[bytes], page: Any) -> Raster:
    """tifffile reads every layout but few codecs. OpenCV has those, but misreads some layouts."""
    planar = page.planarconfig == 2 and page.samplesperpixel > 1
    try:
        pixels = page.asarray(squeeze=False)[:, 0]  # (planes, H, W, samples)
    except (ValueError, ImportError, NotImplementedError) as error:
        if "imagecodecs" not in str(error):
            raise
        if planar or page.samplesperpixel == 2:
            raise OSError(f"{error}, which the extra 'tiff' installs") from error
        turn = TO_UPRIGHT[tiff_orientation(page)].inverse()  # OpenCV turns a TIFF upright
        return full_range(turn.pixels(_opencv(stream)))
    raster = full_range(pixels[..., 0].transpose(1, 2, 0) if planar else pixels[0])
    white = 2.0**page.bitspersample - 1 if pixels.dtype.kind == "u" else raster.white
    return replace(raster, white=white, opaque=white)


def _opencv(stream: IO[bytes]) -> np.ndarray:
    import cv2  # slow to import, and only these files need it

    stream.seek(0)
    pixels = cv2.imdecode(np.frombuffer(stream.read(), np.uint8), cv2.IMREAD_UNCHANGED)
    if pixels is None or pixels.dtype == np.uint8:
        raise OSError("it is truncated, damaged, or of a kind that OpenCV cannot decode")
    if pixels.ndim == 3:
        pixels[..., [0, 2]] = pixels[..., [2, 0]]
    return pixels
