"""What a file's EXIF tags tell of its orientation and its lens."""

import math
import struct
from typing import Any

from PIL import ExifTags, Image

from .raster import valid_orientation

FULL_FRAME_DIAGONAL = math.hypot(36, 24)
MILLIMETRES = {2: 25.4, 3: 10, 4: 1}
"""In each `FocalPlaneResolutionUnit`."""
FOCAL_RANGE = 0.1, 100
"""Over the diagonal. Tags that give another focal length are wrong."""
SAME_SHAPE = 0.02


def read_exif(image: Image.Image) -> dict[str, Any]:
    """The fields of a `Raster` that come from EXIF."""
    try:
        exif = image.getexif()
        orientation = valid_orientation(exif.get(ExifTags.Base.Orientation))
        return {"exif_orientation": orientation, "focal_length": focal_length(exif, image.size)}
    except (SyntaxError, struct.error):  # viewers, too, show a file with broken EXIF as stored
        return {"exif_orientation": 1, "focal_length": None}


def focal_length(exif: Image.Exif, size: tuple[int, int]) -> float | None:
    """Over the diagonal, so that it survives resizing. None if the image was visibly cropped."""
    tags = {ExifTags.TAGS.get(key): value for key, value in exif.get_ifd(ExifTags.IFD.Exif).items()}

    def number(name: str) -> float:
        try:
            return float(tags[name])
        except (KeyError, TypeError, ValueError):
            return 0

    recorded = number("ExifImageWidth"), number("ExifImageHeight")
    if (
        min(recorded) > 0
        and abs(min(size) / max(size) - min(recorded) / max(recorded)) > SAME_SHAPE
    ):
        return None
    focal = number("FocalLengthIn35mmFilm") / FULL_FRAME_DIAGONAL
    if not focal and min(recorded) > 0:
        unit = MILLIMETRES.get(tags.get("FocalPlaneResolutionUnit", 2), math.inf)
        pixels = number("FocalLength") * number("FocalPlaneXResolution") / unit
        focal = pixels / math.hypot(*recorded)
    return focal if FOCAL_RANGE[0] < focal < FOCAL_RANGE[1] else None
