"""Match pairs of named images, from one feature file or two, and choose the matches to store."""

import json
import zlib
from dataclasses import asdict, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray

from .._support.messages import argument
from ..geometry.cameras import Calibration
from ..geometry.priors import FOCAL
from ..geometry.projective import resizing, transfer
from ..matching import MatchOptions
from ..matching.alignment import align_matches
from ..matching.filter import putative_matches
from ..matching.fit import Fit
from ..matching.matches import Matches
from ..matching.pair import ViewPair
from ..matching.pipeline import run_pipeline
from ..matching.verdict import is_spherical
from ..matching.view import View, cosines
from .formats import Arrays, FeatureFile
from .match_files import check_one_size
from .pixels import Pixels

MAX_MISS = 0.6
"""A match is confirmed if its patches align within this many pixels of its keypoint."""
MIN_KEPT = 150
"""Across a wide baseline few matches are confirmed, and yet an image may depend on that pair."""
WEAK_COVERAGE, SURE = 10 / 3, 0.98
"""Under this multiple of the minimum coverage, a pair needs that confidence: unlike two images
that a user brings, most pairs of a collection share nothing."""
CACHED_IMAGES = 64


class StoredView(NamedTuple):
    view: View  # the best keypoints first
    rows: ndarray  # of those in the file
    total: int  # the file's count of keypoints


class Matcher:
    """A pair's first image is from the first of `files`, and its second from the last."""

    def __init__(
        self,
        files: list[FeatureFile],
        images: Path | None,
        options: MatchOptions,
        top_k: int | None,
        camera: ndarray | None,
        device: torch.device,
        keep_doubtful: bool = False,
    ) -> None:
        self.keep_doubtful = keep_doubtful
        self.options, self.top_k, self.device = options, top_k, device
        self.calibration = Calibration(camera)
        self.spherical = False  # no matrix relates 360° images, so only the filter checks them
        # Much of a pair's work uses one core. DEGENSAC's random numbers are global.
        self.threads = 1 if options.estimator == "degensac" else min(torch.get_num_threads(), 4)
        self.view = lru_cache(CACHED_IMAGES)(self._view)
        self.file_of = {name: file for file in files for name in sorted(file.sources)}
        self.readers = {name: file.read for name, file in self.file_of.items()}
        self.sizes = {name: file.size(name) for name, file in self.file_of.items()}
        self.digests = _digests(files)
        self.pixels = Pixels(images, self.file_of) if images and self.file_of else None
        # Pairs that were checked against the pixels may join others, so `align` is no setting.
        self.settings = asdict(replace(options, align=False, search=False))
        self.settings |= {"top_k": top_k, "descriptor": _common_descriptor(files)}
        if camera is not None:
            check_one_size(self.sizes, f"{argument('intrinsics')} are one camera")
        if camera is not None and options.model == "essential":
            self.settings["intrinsics"] = json.dumps(camera.tolist())

    def looks_spherical(self) -> bool:
        """Whether all images have the shape of 360° ones, and the first one's ends join up."""
        if not all(size and size[0] == 2 * size[1] for size in self.sizes.values()):
            return False
        return is_spherical(self.view(min(self.sizes)).view)

    def _view(self, name: str) -> StoredView:
        """An image's features, in a working copy of the size that was detected on."""
        file, size = self.file_of[name], self.sizes[name]
        arrays = file.read(name)
        total = len(arrays["keypoints"])
        # Other tools' files need not be sorted.
        scores = arrays.get("scores", arrays.get("keypoint_scores"))
        if scores is None and self.top_k is not None and self.top_k < total:
            raise ValueError(f"{file.path} has no scores for {argument('top_k')} to choose by")
        rows = np.arange(total) if scores is None else np.argsort(-scores.ravel(), kind="stable")
        rows = rows[: self.top_k]
        descriptors = torch.tensor(arrays["descriptors"][rows], device=self.device)
        full = np.array(size or (2**16, 2**16))
        to_image = resizing(np.rint(full / file.pixel(name)).clip(1), full)
        keypoints = transfer(np.linalg.inv(to_image), arrays["keypoints"][rows].astype(float))
        gray = partial(self.pixels.gray, name) if self.pixels and name in self.pixels else None
        angles = arrays["angles"][rows] if (file.settings or {}).get("oriented") else None
        extent = (size[0], size[1]) if size else None
        view = View(keypoints, descriptors, extent, gray, to_image, angles=angles)
        return StoredView(view, rows, total)

    def match(self, first: str, second: str) -> Arrays:
        """The arrays of a `PairMatches`, and whether they were `checked` against the pixels."""
        (view0, rows0, count), (view1, rows1, _) = self.view(first), self.view(second)
        pair = ViewPair.of(view0, view1, self.options, self.calibration)
        verified = _filtered(pair) if self.spherical else _verified(pair, self.keep_doubtful)
        matches, confidence, zoom = verified
        indices = (_confirmed(matches) if pair.aligns else matches).indices
        in_files = np.column_stack([rows0[indices[:, 0]], rows1[indices[:, 1]]])
        return {
            "indices": in_files.astype(np.int32),
            "similarities": cosines(view0, view1, indices),
            "count": np.array([count]),
            "confidence": np.array([confidence]),
            "zoom": np.array([zoom]),
            "checked": np.array([pair.aligns]),
        }


def _verified(pair: ViewPair, keep_doubtful: bool) -> tuple[Matches, float, float]:
    """The inliers, their confidence, and the logarithm of the ratio of the focal lengths."""
    fit, verdict = run_pipeline(pair)
    confidence = 1.0 if verdict.confidence is None else verdict.confidence
    zoom = 2 * fit.maximum.hypothesis.cameras[4 + FOCAL] if fit.maximum else 0.0
    # Without parallax to fix the epipolar lines, an isolated match that lies on one shows nothing.
    is_credible = fit.matches.consistent | (verdict.kind == "general")
    is_exempt = keep_doubtful or verdict.kind == "rotation" or confidence >= SURE
    is_kept = verdict.kind != "none" and (is_exempt or not _is_weak(fit))
    return fit.matches[fit.inliers & is_credible & is_kept], confidence, zoom


def _is_weak(fit: Fit) -> bool:
    """A model on few unguided matches is often that of tiles matched to other tiles."""
    unguided = fit.matches.coverage(fit.inliers & ~fit.matches.guided)
    return unguided < WEAK_COVERAGE * fit.pair.min_coverage


def _filtered(pair: ViewPair) -> tuple[Matches, float, float]:
    matches = putative_matches(pair)
    matches = matches[matches.consistent | (not pair.options.filter)]
    return align_matches(matches) if pair.aligns else matches, 1.0, 0.0


def _confirmed(matches: Matches) -> Matches:
    """Keep the matches that alignment moved by under `MAX_MISS`; relax that if few remain."""
    aligned = matches[matches.aligned]
    keypoints = matches.pair.second.keypoints[aligned.indices[:, 1]]
    misses = np.linalg.norm(aligned.points1 - keypoints, axis=1)
    count = max(MIN_KEPT, (misses < MAX_MISS).sum())
    return aligned[np.sort(np.argsort(misses, kind="stable")[:count])]


def _common_descriptor(files: list[FeatureFile]) -> str | None:
    for file in files:
        if file.sources and "descriptors" not in file.read(min(file.sources)):
            raise ValueError(
                f"{file.path} has no descriptors: detect again, with "
                f"{argument('descriptor', 'invariant')} "
                f"{argument('overwrite', True)}"
            )
    written_by = {(file.settings or {}).get("descriptor") for file in files} - {None}
    if len(written_by) > 1:
        raise ValueError(
            f"{files[0].path} and {files[1].path} are from different descriptor weights, "
            "which cannot be matched: detect both with the same"
        )
    return next(iter(written_by), None)


def _digests(files: list[FeatureFile]) -> dict[str, str]:
    """A checksum of each image's keypoints."""
    digests: dict[str, str] = {}
    for file in files:
        for name in file.sources:
            digest = f"{zlib.crc32(file.keypoints(name).tobytes()):08x}"
            if digests.setdefault(name, digest) != digest:
                raise ValueError(f"both files have an image {name}, with different features")
    return digests
