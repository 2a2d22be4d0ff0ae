"""TIFF, as GDAL, microscopes and scanners write it."""

import logging
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import IO, TYPE_CHECKING, Any

import numpy as np
from PIL import Image

from . import pillow
from .errors import RAW, UnreadableError, check_samples, check_size
from .pillow import full_range
from .raster import Raster, valid_orientation

if TYPE_CHECKING:
    from tifffile import TiffPage

STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
WHITE_IS_ZERO, BLACK_IS_ZERO, RGB, PALETTE, YCBCR = 0, 1, 2, 3, 6
SENSOR_DATA = 32803, 34892  # a colour filter array, and linear raw
PREMULTIPLIED_ALPHA, ALPHA = 1, 2
JPEG = 7
OTHER_SPACES = {5: "CMYK", YCBCR: "YCbCr", 8: "LAB"}
DNG_VERSION, GDAL_NODATA, GEO_KEYS = 50706, 42113, 34735


def decode_tiff(stream: IO[bytes], name: str, max_pixels: int) -> tuple[Raster, bool]:
    """The first full image, as stored, and whether there are more."""
    import tifffile

    stream.seek(0)
    with _without_log():
        page, mask, several = _choose_pages(tifffile.TiffFile(stream, name="image"))
        check_size((page.imagewidth, page.imagelength), max_pixels, name)
        for each in (page,) if mask is None else (page, mask):
            samples = max(math.prod(each.shaped), math.prod(each.chunks))
            check_samples(samples, page.imagewidth * page.imagelength, max_pixels, name)
        raster = replace(_raster(page), exif_orientation=_orientation(page))
        if mask is not None:
            raster = raster.without(_samples(mask)[..., 0] == 0)
    return raster, several or page.imagedepth > 1


@contextmanager
def _without_log() -> Iterator[None]:
    """tifffile logs every oddity of a file. Other threads' reading is still logged."""
    logs = [logging.getLogger(name) for name in ("tifffile", "tifffile.tifffile")]  # new and old
    thread = threading.get_ident()

    def of_others(record: logging.LogRecord) -> bool:
        return record.thread != thread

    for log in logs:
        log.addFilter(of_others)
    try:
        yield
    finally:
        for log in logs:
            log.removeFilter(of_others)


def _choose_pages(file: Any) -> tuple[Any, Any, bool]:
    """The image, its mask, and whether another image follows. Overviews are passed over."""
    images: list[Any] = []
    masks: list[Any] = []
    for top in file.pages:
        for page in (top.aspage(), *(top.aspage().pages or ())):
            if DNG_VERSION in page.tags or page.photometric in SENSOR_DATA:
                raise UnreadableError(RAW)
            if not page.is_reduced:
                (masks if page.is_mask else images).append(page)
        if len(images) > 1:
            break
    if file.pages and not images:
        raise UnreadableError("it holds only previews or masks. Pass the file that they belong to")
    fitting = (m for m in masks if m.shaped[2:4] == images[0].shaped[2:4])
    return images[0], next(fitting, None), len(images) > 1


def _orientation(page: "TiffPage") -> int:
    return valid_orientation(page.tags.valueof("Orientation"))


def _raster(page: "TiffPage") -> Raster:
    (colours, alpha), samples = _bands(page), _samples(page)
    if not colours:
        return _in_rgb(samples, page)
    if page.photometric == PALETTE and page.colormap is not None:
        missing = _is_nodata(samples[..., :1], page)
        palette = page.colormap.T >> (8 if page.colormap.max() > 255 else 0)
        return full_range(palette.astype(np.uint8)[samples[..., 0].astype(int)]).without(missing)
    unsigned = samples.dtype.kind == "u" and isinstance(page.bitspersample, int)
    raster = full_range(samples, 2**page.bitspersample - 1 if unsigned else None)
    bands = samples[..., :colours] if alpha is None else samples[..., [*range(colours), alpha]]
    raster = _without_missing(replace(raster, pixels=bands), page)
    pixels, white = np.asarray(raster.pixels), samples.dtype.type(raster.white)
    if page.photometric == WHITE_IS_ZERO:
        pixels[..., :1] = ~pixels[..., :1] if white.dtype == bool else white - pixels[..., :1]
    if PREMULTIPLIED_ALPHA in page.extrasamples:
        pixels = pixels[..., :colours] + (white - pixels[..., -1:])  # laid on white
    return replace(raster, pixels=pixels)


def _bands(page: "TiffPage") -> tuple[int, int | None]:
    """How many bands are the colour, and which is alpha. No colours means another colour space."""
    count, extras = page.samplesperpixel, list(page.extrasamples)
    marks = enumerate(extras, count - len(extras))
    alpha = next((band for band, mark in marks if mark in (PREMULTIPLIED_ALPHA, ALPHA)), None)
    plain = count - (alpha is not None)
    if page.sampleformat > 3:
        raise UnreadableError("its samples are complex numbers. Pass their magnitude as an array")
    if page.photometric == RGB or (page.photometric, page.compression) == (YCBCR, JPEG):
        return 3, alpha  # further bands, such as near infrared, are passed over
    gray = page.photometric in (WHITE_IS_ZERO, BLACK_IS_ZERO, PALETTE)
    # GDAL marks three bands as RGB only if they are bytes.
    if gray and (plain == 1 or (plain, page.photometric) == (3, BLACK_IS_ZERO)):
        return plain, alpha
    if gray or np.max(page.bitspersample) > 8:
        raise UnreadableError(
            f"it is a TIFF with {count} bands that are neither grey nor RGB. "
            "Read it with tifffile or rasterio, and pass one band or three as an array"
        )
    return 0, None


def _samples(page: "TiffPage") -> np.ndarray:
    """(H, W, bands), of the first slice if the page is a volume. Most codecs are an extra."""
    try:
        planes = page.asarray(squeeze=False)[:, 0]  # (planes, H, W, samples)
    except (ValueError, ImportError, NotImplementedError, KeyError) as error:
        codec = getattr(page.compression, "name", page.compression)
        if isinstance(error, ImportError) or "imagecodecs" in str(error):
            raise UnreadableError(
                f"this layout with the compression {codec} needs imagecodecs, which the extra "
                "'tiff' installs: pip install 'boness-st[tiff]'"
            ) from error
        raise
    return np.asarray(planes[0] if len(planes) == 1 else planes[..., 0].transpose(1, 2, 0))


def _in_rgb(samples: np.ndarray, page: "TiffPage") -> Raster:
    """Pillow converts the other colour spaces."""
    mode = OTHER_SPACES.get(page.photometric)
    if mode is None or samples.shape[2] < Image.getmodebands(mode):
        raise UnreadableError("its colour space is rare. Save it as RGB, or pass an array")
    bands = samples[..., : Image.getmodebands(mode)].tobytes()
    return pillow.held_pixels(Image.frombytes(mode, (page.imagewidth, page.imagelength), bands))


def _without_missing(raster: Raster, page: "TiffPage") -> Raster:
    """GDAL marks nodata pixels by a value, or on a map by transparency."""
    pixels = np.asarray(raster.pixels)
    has_alpha = pixels.shape[-1] in (2, 4)
    missing = _is_nodata(pixels[..., : pixels.shape[-1] - has_alpha], page)
    if has_alpha and GEO_KEYS in page.tags:
        missing = missing | (pixels[..., -1] == 0)
    return raster.without(missing)


def _is_nodata(colour: np.ndarray, page: "TiffPage") -> np.ndarray:
    text = page.tags.valueof(GDAL_NODATA)
    if not text:
        return np.zeros((), bool)
    value = float(text.replace(",", "."))
    if colour.dtype.kind == "f":
        with np.errstate(over="ignore"):
            return np.asarray(((colour == colour.dtype.type(value)) | np.isnan(colour)).any(-1))
    # A pure red has zeros too, but no colour has a negative band.
    return np.asarray((np.any if value < 0 else np.all)(colour == value, -1))
