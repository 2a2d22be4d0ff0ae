"""Match pairs of named images, from one feature file or from two."""

import json
import zlib
from dataclasses import asdict, replace
from functools import lru_cache
from typing import Any

import numpy as np
import torch

from ..geometry.cameras import Calibration
from ..matching import MatchOptions
from ..matching.pipeline import first_pass, second_pass
from ..matching.refine.guided import guided_candidates
from ..matching.types import Fit, Verdict, ViewPair
from ..matching.view import View, cosines
from .formats import Arrays, FeatureFile
from .match_files import check_one_size

CACHED_IMAGES = 64
MIN_SELECTED_SHARE = 0.6
MAX_CONTESTED_COVERAGE = 130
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
        if self.lenient and options.decluster:
            raise ValueError("decluster refines a model, so it needs a --model or a --threshold")
        self.calibration = Calibration(camera)
        self.view = lru_cache(CACHED_IMAGES)(self._view)
        written_by = {(file.settings or {}).get("descriptor") for file in files} - {None}
        if len(written_by) > 1:
            raise ValueError(
                f"{files[0].path} and {files[1].path} are from different descriptor weights, "
                "which cannot be matched: detect both with the same"
            )
        self.settings: dict[str, Any] = asdict(options) | {"top_k": top_k}
        self.settings["descriptor"] = next(iter(written_by), None)
        if camera is not None and options.model == "essential":  # no other model reads it
            self.settings["intrinsics"] = json.dumps(camera.tolist())
        self.readers = {name: file.read for file in files for name in sorted(file.sources)}
        self.sizes = {name: file.size(name) for file in files for name in file.sources}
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

    def _view(self, file: int, name: str) -> tuple[View, np.ndarray, int]:
        """An image's best keypoints first, their rows in the file, and the file's count."""
        arrays = self.files[file].read(name)
        count = len(arrays["keypoints"])
        # Other tools' files need not be sorted.
        scores = arrays.get("scores", arrays.get("keypoint_scores"))
        if scores is None and self.top_k is not None and self.top_k < count:
            raise ValueError(f"{self.files[file].path} has no scores for --top-k to choose by")
        rows = np.arange(count) if scores is None else np.argsort(-scores.ravel(), kind="stable")
        rows = rows[: self.top_k]
        descriptors = torch.tensor(arrays["descriptors"][rows], device=self.device)
        size = tuple(arrays["image_size"].tolist()) if "image_size" in arrays else None
        return View(arrays["keypoints"][rows].astype(float), descriptors, size), rows, count

    def match(self, first: str, second: str) -> Arrays:
        """`indices` (M, 2), their `similarities`, and the first image's `count` of keypoints."""
        view0, rows0, count = self.view(0, first)
        view1, rows1, _ = self.view(len(self.files) - 1, second)
        indices = self._kept(*first_pass(ViewPair.of(view0, view1, self.options, self.calibration)))
        in_files = np.column_stack([rows0[indices[:, 0]], rows1[indices[:, 1]]])
        return {
            "indices": in_files.astype(np.int32),
            "similarities": cosines(view0, view1, indices),
            "count": np.array([count]),
        }

    def _kept(self, fit: Fit, verdict: Verdict) -> np.ndarray:
        """The (M, 2) indices to store."""
        options, matches = self.options, fit.matches
        verified = verdict.kind != "none" and fit.matrix is not None
        # A collection has better pairs for these images, and a false one would harm its model.
        if options.verdict and _follows_repeated_structure(fit):
            return matches.indices[:0]
        if not self.lenient:
            fit = second_pass(fit) if verified and verdict.rotation is None else fit
            return fit.matches.indices[fit.inliers & verified]
        if options.verdict and not verified:
            return matches.indices[:0]
        kept = matches.indices[fit.inliers | (matches.consistent if options.filter else True)]
        if not (verified and options.runs("guided")):
            return kept
        # The model is not stored, so guided matches need no second fit.
        guided = guided_candidates(fit)
        new = guided.indices[guided.strongly_consistent]
        free = ~(np.isin(new[:, 0], kept[:, 0]) | np.isin(new[:, 1], kept[:, 1]))
        joined = np.concatenate([kept, new[free]])
        return joined[np.argsort(joined[:, 0])]


def _follows_repeated_structure(fit: Fit) -> bool:
    """Whether the coverage is small, and the filter has outvoted about half of the matches."""
    contested = fit.selected.sum() < MIN_SELECTED_SHARE * fit.matches.consistent.sum()
    return bool(contested and fit.evidence.coverage < MAX_CONTESTED_COVERAGE)
