"""Match pairs of named images, from one feature file or from two."""

import json
import zlib
from dataclasses import asdict
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..checkpoints.settings import Settings
from ..geometry.cameras import Calibration
from ..geometry.projective import resizing, transfer
from ..matching import MatchOptions
from ..matching.core.putative import putative_matches
from ..matching.pipeline import run_pipeline
from ..matching.types import ViewPair
from ..matching.view import View, cosines
from .formats import Arrays, FeatureFile
from .match_files import check_one_size
from .pixels import Pixels
from .selection import stored_matches

CACHED_IMAGES = 64
ENOUGH_COVERAGE = 150
"""Guided matching doubles a pair's time, and helps a mapper only with weaker pairs than this."""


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
        self.settings: Settings = asdict(options) | {"top_k": top_k}
        self.settings["descriptor"] = next(iter(written_by), None)
        del self.settings["track"], self.settings["decluster"]  # they have no effect
        if camera is not None and options.model == "essential":  # no other model reads it
            self.settings["intrinsics"] = json.dumps(camera.tolist())
        self.file_of = {name: file for file in files for name in sorted(file.sources)}
        self.readers = {name: file.read for name, file in self.file_of.items()}
        self.sizes = {name: file.size(name) for name, file in self.file_of.items()}
        if camera is not None:
            check_one_size(self.sizes, "--intrinsics are one camera")
        self.digests: dict[str, str] = {}
        for file in files:
            if file.sources and "descriptors" not in file.read(min(file.sources)):
                raise ValueError(
                    f"{file.path} has no descriptors: detect with --descriptor compact"
                )
            for name in file.sources:
                digest = f"{zlib.crc32(file.keypoints(name).tobytes()):08x}"
                if self.digests.setdefault(name, digest) != digest:
                    raise ValueError(f"both files have an image {name}, with different features")

    def _view(self, name: str) -> StoredView:
        """Its keypoints are in a working copy of the size that was detected on."""
        file, size = self.file_of[name], self.sizes[name]
        arrays = file.read(name)
        total = len(arrays["keypoints"])
        # Other tools' files need not be sorted.
        scores = arrays.get("scores", arrays.get("keypoint_scores"))
        if scores is None and self.top_k is not None and self.top_k < total:
            raise ValueError(f"{file.path} has no scores for --top-k to choose by")
        rows = np.arange(total) if scores is None else np.argsort(-scores.ravel(), kind="stable")
        rows = rows[: self.top_k]
        descriptors = torch.tensor(arrays["descriptors"][rows], device=self.device)
        full = np.array(size or (2**16, 2**16))
        to_image = resizing(np.rint(full / file.pixel(name)).clip(1), full)
        keypoints = transfer(np.linalg.inv(to_image), arrays["keypoints"][rows].astype(float))
        extent = (size[0], size[1]) if size else None
        return StoredView(View(keypoints, descriptors, extent, to_image=to_image), rows, total)

    def descriptors(self, name: str) -> Tensor:
        return self.view(name).view.described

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
