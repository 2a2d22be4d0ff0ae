"""What users are told of a file that cannot be read."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager

from PIL import Image

from .._support.messages import argument

MAX_SIDE = 2**20
MAX_BANDS = 8


class ImageTooLargeError(ValueError):
    """The image has more pixels, samples or a longer side than the limits allow."""


class UnreadableError(Exception):
    """A cause and its remedy, in our own words."""


RAW = (
    "it is a camera's raw file. Develop it first, as with darktable or rawpy, "
    "and pass the JPEG, TIFF or array"
)
VIDEO = (
    "it is a video. Extract its frames into a folder first, as with: "
    "ffmpeg -i VIDEO -vf fps=2 -q:v 2 frames/%06d.jpg"
)


def check_size(size: tuple[int, int], max_pixels: int, name: str) -> None:
    """Refuse an image of (width, height) that is too large, or has no pixels."""
    if 0 in size:
        raise ValueError(f"{name} is {size[0]}x{size[1]}, and so has no pixels")
    if max(size) > MAX_SIDE:
        raise ImageTooLargeError(
            f"{name} is {size[0]}x{size[1]}, above the limit of {MAX_SIDE} pixels a side: cut it up"
        )
    if size[0] * size[1] > max_pixels:
        raise ImageTooLargeError(
            f"{name} is {size[0]}x{size[1]}, above the limit of {max_pixels} pixels: "
            f"raise {argument('max_pixels')} if you trust it and have the memory"
        )


def check_samples(samples: int, pixels: int, max_pixels: int, name: str) -> None:
    """Refuse a file whose bands, slices or tiles would take far more memory than its image."""
    if samples > (limit := max(MAX_BANDS * pixels, max_pixels)):
        raise ImageTooLargeError(
            f"{name} declares {samples} samples, above the limit of {limit}: read the slice and "
            "the bands that you need with tifffile or rasterio, and pass them as an array"
        )


@contextmanager
def naming_damage(name: str) -> Iterator[None]:
    """Decoders fail in many ways, and in their own terms. Those stay in the error's `__cause__`."""
    try:
        yield
    except (ImageTooLargeError, ImportError, MemoryError, Warning):
        raise
    except Exception as error:
        raise OSError(f"cannot read {name} as an image: {_cause(error)}") from error


def _cause(error: Exception) -> str:
    if isinstance(error, UnreadableError):
        return str(error)
    if isinstance(error, Image.DecompressionBombError):
        return "Pillow limits the size of this format. Convert it to TIFF or PNG"
    if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
        return str(error.strerror)  # the disk's or the network's, and not the decoder's
    return (
        "it is truncated or damaged, or uses a rare feature of its format. "
        "Copy it again, or save it as PNG or plain TIFF with a program that opens it"
    )
