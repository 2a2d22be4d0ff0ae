"""Match pairs of named images, from one feature file or from two."""

import json
import zlib
from dataclasses import asdict, replace
from functools import lru_cache
from typing import Any

import numpy as np
import torch

from ..matching import MatchOptions
from ..matching.pipeline import make_pair, match_pair, to_geometry
from ..matching.view import View, cosines
from .formats import Arrays, FeatureFile

CACHED_IMAGES = 64
LENIENT_THRESHOLD = 3.0
"""Lenses distort, and hloc and COLMAP verify again with their cameras. So unless the user chooses
a model or a threshold, a verified pair also keeps all its locally consistent matches."""


class Matcher:
    """A pair's first image is from the first of `files`, and its second from the last."""

    def __init__(
        self,
        files: list[FeatureFile],
        options: MatchOptions,
        top_k: int | None,
        camera: np.ndarray | None,
        device: torch.device,
    ) -> None:
        self.files, self.top_k, self.device = files, top_k, device
        self.lenient = options.model == "fundamental" and options.threshold is None
        self.options = replace(options, threshold=LENIENT_THRESHOLD) if self.lenient else options
        self.intrinsics = None if camera is None else (camera, camera)
        self.view = lru_cache(CACHED_IMAGES)(self._view)
        written_by = {(file.settings or {}).get("descriptor") for file in files} - {None}
        if len(written_by) > 1:
            raise ValueError(
                f"{files[0].path} and {files[1].path} are from different descriptor weights, "
                "which cannot be matched: detect both with the same"
            )
        self.settings: dict[str, Any] = asdict(options) | {"top_k": top_k}
        self.settings["descriptor"] = next(iter(written_by), None)
        self.settings["intrinsics"] = None if camera is None else json.dumps(camera.tolist())
        self.readers = {name: file.read for file in files for name in sorted(file.sources)}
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

    def _view(self, file: int, name: str) -> View:
        arrays = self.files[file].read(name)
        descriptors = torch.tensor(arrays["descriptors"][: self.top_k], device=self.device)
        size = tuple(arrays["image_size"].tolist()) if "image_size" in arrays else None
        return View(arrays["keypoints"].astype(float), descriptors, size)

    def match(self, first: str, second: str) -> Arrays:
        """`indices` (M, 2), their `similarities`, and the first image's `count` of keypoints."""
        views = self.view(0, first), self.view(len(self.files) - 1, second)
        matches = match_pair(make_pair(*views, self.options, self.intrinsics))
        geometry = to_geometry(matches)
        kept = geometry.inliers
        if self.lenient and (geometry.matrix is not None or not self.options.verdict):
            kept = kept | (matches.consistent if self.options.filter else True)
        return {
            "indices": matches.indices[kept].astype(np.int32),
            "similarities": cosines(*views, matches.indices[kept]),
            "count": np.array([len(views[0].keypoints)]),
        }
