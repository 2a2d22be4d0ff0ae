"""The images behind feature files, as alignment reads them."""

import math
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path

from numpy import ndarray

from .._support.files import file_signature
from .._support.messages import argument
from ..image import ImageOptions, Raster, load_image
from ..matching.copies import smooth_gray
from .formats import FeatureFile
from .settings import short

CACHED_PIXELS = 2**26


class Pixels:
    """Reads images from a folder, in the stored pixel frame, and checks that they are unchanged."""

    def __init__(self, folder: Path, file_of: Mapping[str, FeatureFile]) -> None:
        self.folder = folder
        self.file_of = {name: file for name, file in file_of.items() if (folder / name).is_file()}
        areas = [math.prod(f.size(n) or (4000, 3000)) / f.pixel(n) ** 2 for n, f in file_of.items()]
        self.gray = lru_cache(max(2, int(CACHED_PIXELS / max(areas))))(self._gray)

    def __contains__(self, name: str) -> bool:
        return name in self.file_of

    def _gray(self, name: str) -> ndarray:
        """The blurred grey image, at the size that was detected on."""
        raster = self._load(name)
        return smooth_gray(raster, round(max(raster.size) / self.file_of[name].pixel(name)))

    def _load(self, name: str) -> Raster:
        file, path = self.file_of[name], self.folder / name
        value_range = (file.settings or {}).get("value_range")
        limit = max(ImageOptions.max_pixels, math.prod(file.size(name) or ()))
        options = ImageOptions(orientation="stored", value_range=value_range, max_pixels=limit)
        raster = load_image(path, options)
        if file.size(name) not in (None, raster.size):
            raise ValueError(f"{path} has another size than the image that was detected on")
        signature = file_signature(path)  # after the pixels, in case it changes in between
        if file.sources[name].partition(" ")[0] not in ("", signature, short(signature)):
            raise ValueError(
                f"{path} has changed since it was detected on: put the earlier file back, or "
                f"detect again with {argument('overwrite', True)}"
            )
        return raster
