"""Match pairs of named images, from one feature file or two, and choose the matches to store."""

import json
import math
import zlib
from collections.abc import Mapping
from dataclasses import asdict
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._compat import RETIRED_OPTIONS, short
from .._support.files import file_signature
from ..geometry.cameras import Calibration
from ..geometry.degeneracy import of_neighbours
from ..geometry.projective import resizing, signed_sampson_errors, transfer
from ..image import ImageOptions, load_image
from ..matching import MatchOptions
from ..matching.core.alignment import align_matches
from ..matching.core.putative import putative_matches
from ..matching.pipeline import run_pipeline
from ..matching.types import Fit, Matches, Verdict, ViewPair
from ..matching.view import View, cosines, smooth_gray
from .formats import Arrays, FeatureFile
from .match_files import check_one_size

MAX_MISS = 0.6
"""A match is confirmed if its patches align within this many pixels of its keypoint."""
MIN_KEPT = 150
"""Across a wide baseline few matches are confirmed, and yet an image may depend on that pair."""
CACHED_PIXELS = 2**26

CACHED_IMAGES = 64
ENOUGH_COVERAGE = 150
"""Guided matching doubles a pair's time, and helps a mapper only with weaker pairs than this."""


class Pixels:
    """Reads the feature files' images from a folder, in the stored pixel frame."""

    def __init__(self, folder: Path, file_of: Mapping[str, FeatureFile]) -> None:
        self.folder = folder
        self.file_of = {name: file for name, file in file_of.items() if (folder / name).is_file()}
        areas = [math.prod(f.size(n) or (4000, 3000)) / f.pixel(n) ** 2 for n, f in file_of.items()]
        self.gray = lru_cache(max(2, int(CACHED_PIXELS / max(areas))))(self._gray)

    def __contains__(self, name: str) -> bool:
        return name in self.file_of

    def _gray(self, name: str) -> Tensor:
        """The blurred grey image, at the size that was detected on."""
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
                "detect again with overwrite=True"
            )
        return smooth_gray(raster.shrunk(round(max(raster.size) / file.pixel(name))))

    def confirmed(self, matches: Matches, first: str, second: str) -> Matches:
        """Keep the matches that alignment moves by under `MAX_MISS`; relax that if few remain."""
        aligned = align_matches(matches, (self.gray(first), self.gray(second)))
        misses = np.linalg.norm(aligned.points1 - matches.points1, axis=1)
        rows = np.flatnonzero(aligned.aligned)
        rows = rows[np.argsort(misses[rows], kind="stable")]
        return matches[np.sort(rows[: max(MIN_KEPT, (misses[rows] < MAX_MISS).sum())])]


class StoredView(NamedTuple):
    view: View  # the best keypoints first
    rows: ndarray  # of those in the file
    total: int  # the file's count of keypoints


class Matcher:
    """A pair's first image is from the first of `files`, and its second from the last."""

    def __init__(
        self,
        files: list[FeatureFile],
        options: MatchOptions,
        top_k: int | None,
        camera: ndarray | None,
        device: torch.device,
        *,
        spherical: bool = False,
    ) -> None:
        self.top_k, self.device, self.spherical = top_k, device, spherical
        self.options = options
        self.calibration = Calibration(camera)
        # Much of a pair's work uses one core. DEGENSAC's random numbers are global.
        self.threads = 1 if options.estimator == "degensac" else min(torch.get_num_threads(), 4)
        self.view = lru_cache(CACHED_IMAGES)(self._view)
        written_by = {(file.settings or {}).get("descriptor") for file in files} - {None}
        if len(written_by) > 1:
            raise ValueError(
                f"{files[0].path} and {files[1].path} are from different descriptor weights, "
                "which cannot be matched: detect both with the same"
            )
        self.settings = {k: v for k, v in asdict(options).items() if k not in RETIRED_OPTIONS}
        self.settings |= {"top_k": top_k, "descriptor": next(iter(written_by), None)}
        if camera is not None and options.model == "essential":  # no other model reads it
            self.settings["intrinsics"] = json.dumps(camera.tolist())
        self.file_of = {name: file for file in files for name in sorted(file.sources)}
        self.readers = {name: file.read for name, file in self.file_of.items()}
        self.sizes = {name: file.size(name) for name, file in self.file_of.items()}
        if camera is not None:
            check_one_size(self.sizes, "intrinsics= are one camera")
        self.digests: dict[str, str] = {}
        for file in files:
            if file.sources and "descriptors" not in file.read(min(file.sources)):
                raise ValueError(
                    f"{file.path} has no descriptors: detect with descriptor='compact'"
                )
            for name in file.sources:
                digest = f"{zlib.crc32(file.keypoints(name).tobytes()):08x}"
                if self.digests.setdefault(name, digest) != digest:
                    raise ValueError(f"both files have an image {name}, with different features")

    def _view(self, name: str) -> StoredView:
        """An image's features, in a working copy of the size that was detected on."""
        file, size = self.file_of[name], self.sizes[name]
        arrays = file.read(name)
        total = len(arrays["keypoints"])
        # Other tools' files need not be sorted.
        scores = arrays.get("scores", arrays.get("keypoint_scores"))
        if scores is None and self.top_k is not None and self.top_k < total:
            raise ValueError(f"{file.path} has no scores for top_k= to choose by")
        rows = np.arange(total) if scores is None else np.argsort(-scores.ravel(), kind="stable")
        rows = rows[: self.top_k]
        descriptors = torch.tensor(arrays["descriptors"][rows], device=self.device)
        full = np.array(size or (2**16, 2**16))
        to_image = resizing(np.rint(full / file.pixel(name)).clip(1), full)
        keypoints = transfer(np.linalg.inv(to_image), arrays["keypoints"][rows].astype(float))
        extent = (size[0], size[1]) if size else None
        return StoredView(View(keypoints, descriptors, extent, to_image=to_image), rows, total)

    def match(self, first: str, second: str, pixels: Pixels | None = None) -> Arrays:
        """`indices` (M, 2), their `similarities`, and the first image's `count` of keypoints.

        `checked` says whether there were `pixels` to check them against.
        """
        (view0, rows0, count), (view1, rows1, _) = self.view(first), self.view(second)
        pair = ViewPair.of(view0, view1, self.options, self.calibration)
        if self.spherical:  # no matrix relates their pixels, so COLMAP verifies them
            matches = putative_matches(pair)
            matches = matches[matches.consistent | (not self.options.filter)]
        else:
            matches = stored_matches(*run_pipeline(pair, enough_coverage=ENOUGH_COVERAGE))
        pixels = pixels if pixels and first in pixels and second in pixels else None
        if pixels and len(matches):
            matches = pixels.confirmed(matches, first, second)
        indices = matches.indices
        in_files = np.column_stack([rows0[indices[:, 0]], rows1[indices[:, 1]]])
        return {
            "indices": in_files.astype(np.int32),
            "similarities": cosines(view0, view1, indices),
            "count": np.array([count]),
            "checked": np.array([pixels is not None]),
        }


def stored_matches(fit: Fit, verdict: Verdict) -> Matches:
    """The inliers of a verified pair; for a fundamental matrix, allowing for an unknown lens."""
    # A collection has better pairs than a contested one, and a false one would harm its model.
    if verdict.kind == "none" or verdict.contested or fit.matrix is None:
        return fit.matches[np.zeros_like(fit.inliers)]
    if fit.pair.options.model != "fundamental":
        return fit.matches[fit.inliers]
    return fit.matches[fit.inliers | _off_with_their_neighbours(fit, fit.matrix)]


def _off_with_their_neighbours(fit: Fit, fundamental: ndarray) -> ndarray:
    """(M,) selected matches whose epipolar error is that of their neighbours.

    Lens distortion moves neighbours off their lines alike, and a wrong match is off alone.
    """
    alike, matches = np.zeros_like(fit.selected), fit.matches[fit.selected]
    if len(matches):
        errors = signed_sampson_errors(fundamental, *matches.model_points)
        shared = np.median(of_neighbours(errors, matches.points0), 1)
        alike[fit.selected] = np.abs(errors - shared) < fit.pair.estimator.threshold
    return alike
