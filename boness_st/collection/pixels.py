"""Check stored matches against the images' pixels."""

import math
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path

import numpy as np
from torch import Tensor

from .._support.files import file_signature, short
from ..image import ImageOptions, load_image
from ..matching.core.alignment import align_matches
from ..matching.types import Matches
from ..matching.view import smooth_gray
from .formats import FeatureFile

MAX_MISS = 0.6
"""A match is confirmed if its patches align within this many pixels of its keypoint."""
MIN_KEPT = 150
"""Across a wide baseline few matches are confirmed, and yet an image may depend on that pair."""
CACHED_PIXELS = 2**26


class Pixels:
    """Those of the feature files' images that are in a folder, in the stored pixel frame."""

    def __init__(self, folder: Path, file_of: Mapping[str, FeatureFile]) -> None:
        self.folder = folder
        self.file_of = {name: file for name, file in file_of.items() if (folder / name).is_file()}
        areas = [math.prod(f.size(n) or (4000, 3000)) / f.pixel(n) ** 2 for n, f in file_of.items()]
        self.gray = lru_cache(max(2, int(CACHED_PIXELS / max(areas))))(self._gray)

    def __contains__(self, name: str) -> bool:
        return name in self.file_of

    def _gray(self, name: str) -> Tensor:
        """At the size that was detected on."""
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
                f"{path} has changed since it was detected on: detect again with --overwrite, or "
                "put the earlier file back"
            )
        return smooth_gray(raster.shrunk(round(max(raster.size) / file.pixel(name))))

    def confirmed(self, matches: Matches, first: str, second: str) -> Matches:
        """Those whose patches align at their keypoints. If those are few, those near them too."""
        aligned = align_matches(matches, (self.gray(first), self.gray(second)))
        misses = np.linalg.norm(aligned.points1 - matches.points1, axis=1)
        rows = np.flatnonzero(aligned.aligned)
        rows = rows[np.argsort(misses[rows], kind="stable")]
        return matches[np.sort(rows[: max(MIN_KEPT, (misses[rows] < MAX_MISS).sum())])]
