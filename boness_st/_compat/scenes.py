"""The labels of `scenes=`: each corner's error in real photographs (Eq. 4), kept in a cache."""

import hashlib
import os
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from numpy import ndarray
from safetensors import safe_open
from safetensors.numpy import load_file
from torch import Tensor

from .._support.files import file_signature
from .._support.processes import Processes
from ..checkpoints.tensors import read_tensors, write_tensors
from ..collection.retrieval import signature, similarities, unordered
from ..detect.method.corners import propose
from ..detect.options import Options
from ..geometry.projective import nearest, sampson_errors
from ..image import ImageOptions, Raster, load_image
from ..image.folders import walk_images
from ..image.raster import to_gray
from ..matching.api import bundled_extractor
from ..matching.core.alignment import align
from ..matching.core.putative import putative_matches
from ..matching.options import MatchOptions
from ..matching.pipeline import first_pass
from ..matching.types import ViewPair
from ..matching.view import View, cosines
from ..train.data.photos import usable_photos

MIN_INLIERS = 60
MAX_SCALE = 2.1
"""Across a larger change of scale, few corners have a counterpart."""
MAX_COSINE = 0.96
"""A pair whose matches have a higher median cosine shows copies of one photograph."""
MAX_DISTANCE = 48
"""A corner is measured if it is this near to an inlier, whose affine map then holds for it."""
BORDER = 3
MAX_EPIPOLAR_ERROR = 1.5
MIN_RESPONSE_RATIO = 0.25
"""A weaker corner than this, relative to the pair's median, is no re-detection."""
LOST = 10.0
"""The error of a corner that is hidden, has moved, or is not re-detected: the paper's η_max."""

CACHE_VERSION = 1
MAX_SIZE = 1024
NEIGHBOURS = 5
"""Each photograph is matched with this many of its scene."""


class UnusablePairError(Exception):
    """A pair that gives no labels. The message is the cause, as a noun."""


@dataclass(frozen=True)
class Photo:
    view: View  # the features to match, with the pixels
    corners: ndarray  # (N, 2) Shi-Tomasi's
    responses: ndarray  # (N,)


def measure_pair(first: Photo, second: Photo) -> tuple[ndarray, ndarray]:
    """The error of each photograph's corners in the other, in pixels; NaN where it is unknown."""
    fit, verdict = first_pass(putative_matches(ViewPair(first.view, second.view, MatchOptions())))
    matches = fit.matches
    determinants = np.linalg.det(matches.affines)
    strong = fit.inliers & matches.strongly_consistent & (determinants > 0)
    if verdict.kind == "none" or fit.matrix is None or strong.sum() < MIN_INLIERS:
        raise UnusablePairError("too little overlap")
    if np.median(cosines(first.view, second.view, matches.indices[strong])) > MAX_COSINE:
        raise UnusablePairError("copies")
    if abs(np.log(np.median(determinants[strong]))) / 2 > np.log(MAX_SCALE):
        raise UnusablePairError("too large a change of scale")
    seeds = matches[strong]
    points0, points1, affines = seeds.points0, seeds.points1, seeds.affines
    return (
        _errors(first, second, points0, points1, affines, fit.matrix),
        _errors(second, first, points1, points0, np.linalg.inv(affines), fit.matrix.T),
    )


def _errors(
    photo: Photo,
    other: Photo,
    points: ndarray,
    other_points: ndarray,
    affines: ndarray,
    fundamental: ndarray,
) -> ndarray:
    """Track each corner into the other photograph, and look for the nearest corner there."""
    grays = photo.view.gray, other.view.gray
    errors = np.full(len(photo.corners), np.nan)
    source = nearest(points, photo.corners, 1)[:, 0]  # each corner follows its nearest inlier
    offsets, affines = photo.corners - points[source], affines[source]
    guesses = other_points[source] + np.einsum("nij,nj->ni", affines, offsets)
    inside = (guesses >= BORDER) & (guesses < np.subtract(grays[1].shape[::-1], BORDER + 1))
    seen = np.flatnonzero(inside.all(1) & (np.linalg.norm(offsets, axis=1) < MAX_DISTANCE))
    errors[seen] = LOST

    tracked, aligned, _ = align(*grays, photo.corners[seen], guesses[seen], affines[seen])
    aligned &= sampson_errors(fundamental, photo.corners[seen], tracked) < MAX_EPIPOLAR_ERROR
    if aligned.any():
        seen, tracked = seen[aligned], tracked[aligned]
        partners = nearest(other.corners, tracked, 1)[:, 0]
        ratios = other.responses[partners] / photo.responses[seen]
        distances = np.linalg.norm(other.corners[partners] - tracked, axis=1).clip(max=LOST)
        errors[seen] = np.where(ratios > MIN_RESPONSE_RATIO * np.median(ratios), distances, LOST)
    return errors


@dataclass(frozen=True)
class MeasuredPhoto:
    """A photograph's files in the cache."""

    file: Path
    views: list[tuple[Path, str]]  # each usable pair's file, and this photograph's key in it

    def read(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The (H, W) grey image, its corners' (N, 2) pixels, and their (V, N) errors in V views."""
        with safe_open(self.file, "np") as stored:
            gray, pixels = stored.get_tensor("gray"), stored.get_tensor("pixels")
        return gray, pixels, np.stack([load_file(file)[key] for file, key in self.views])


def find_scenes(folder: Path) -> dict[str, list[Path]]:
    """The images of each sub-folder. Those directly in `folder` are one more scene."""
    if not folder.is_dir():
        raise FileNotFoundError(f"there is no folder of scenes at {folder}")
    scenes: dict[str, list[Path]] = {}
    for path in walk_images(folder):
        first, *below = path.relative_to(folder).parts
        scenes.setdefault(str(folder / first if below else folder), []).append(path)
    if not scenes:
        raise ValueError(f"there are no images in {folder}: give each scene a sub-folder")
    return scenes


class SceneCache:
    """Files are named after their photographs' content, so a later run redoes none."""

    def __init__(self, folder: Path, options: ImageOptions, processes: Processes) -> None:
        self.folder, self.options, self.processes = folder / "scenes", options, processes
        self._keys: dict[Path, str] = {}

    @torch.no_grad()
    def measure(self, scenes: Mapping[str, Sequence[Path]]) -> list[MeasuredPhoto]:
        """The photographs that have a usable pair. The others are reported."""
        everything = [path for paths in scenes.values() for path in paths]
        usable = usable_photos(everything, 0, self.options, self.processes)
        self._keys = {path: file_signature(path) for path in usable}
        groups = {name: self._distinct(paths) for name, paths in scenes.items()}
        self._fill("features", [[x] for paths in groups.values() for x in paths], self._extract)
        self._fill("shortlists", [paths for paths in groups.values() if paths], self._shortlist)
        pairs = {name: self._pairs(paths) for name, paths in groups.items()}
        self._fill("pairs", [pair for scene in pairs.values() for pair in scene], self._measure)

        photos, causes = [], Counter[str]()
        for name, paths in groups.items():
            photos += self._collect(name, paths, pairs[name], causes)
        usable_pairs = causes.pop("", 0)
        dropped = ", ".join(f"{count} for {cause}" for cause, count in causes.most_common())
        if not photos:
            why = f"pairs were left out, {dropped}"
            why = why if causes else "no scene has two different photographs"
            raise ValueError(
                f"the scenes give no pair to learn from: {why}. Each sub-folder needs overlapping "
                "photographs of one place, from different viewpoints or under different light"
            )
        counts = f"{usable_pairs} real pairs among {len(photos)} photographs"
        self.processes.say(f"{counts}; left out: {dropped or 'none'}")
        return photos

    def _distinct(self, paths: Sequence[Path]) -> list[Path]:
        """The readable photographs of a scene, without files that repeat an earlier one."""
        firsts: dict[str, Path] = {}
        for path in filter(self._keys.__contains__, paths):
            if (first := firsts.setdefault(self._keys[path], path)) != path:
                self.processes.say(f"left out {path}: it is a copy of {first}")
        return list(firsts.values())

    def _collect(
        self, scene: str, paths: Sequence[Path], pairs: Sequence[list[Path]], causes: Counter[str]
    ) -> list[MeasuredPhoto]:
        """A scene's measured photographs. This counts its pairs by the cause of being left out."""
        views: dict[Path, list[tuple[Path, str]]] = {path: [] for path in paths}
        failures: dict[Path, set[str]] = {path: set() for path in paths}
        for pair in pairs:
            file = self._file("pairs", pair)
            cause = read_tensors(file)[1].get("cause", "")
            causes[cause] += 1
            for path, key in zip(pair, ("first", "second"), strict=True):
                failures[path].add(cause)
                views[path] += [] if cause else [(file, key)]
        if not any(views.values()):
            why = " or ".join(sorted(set().union(*failures.values()))) or "under two photographs"
            self.processes.say(f"left out the scene {scene}: it has no usable pair ({why})")
            return []
        for path in (path for path in paths if not views[path]):
            why = " or ".join(sorted(failures[path]))
            self.processes.say(f"left out {path}: it has no usable pair ({why})")
        return [MeasuredPhoto(self._file("features", [p]), views[p]) for p in paths if views[p]]

    def _file(self, kind: str, paths: Sequence[Path]) -> Path:
        reading = self.options.value_range, self.options.orientation
        key = f"{CACHE_VERSION} {reading} {[self._keys[path] for path in paths]}"
        name = hashlib.sha256(os.fsencode(key)).hexdigest()[:24]
        return self.folder / kind / f"{name}.safetensors"

    def _fill(self, kind: str, work: list[list[Path]], make: Callable[..., None]) -> None:
        """Write the missing files of one kind. The processes share the work."""
        files = {self._file(kind, paths): paths for paths in work}
        self.processes.fill(f"scenes: {kind}", files, lambda paths, file: make(*paths, file=file))

    def _extract(self, path: Path, *, file: Path) -> None:
        raster = load_image(path, self.options).shrunk(MAX_SIZE)
        found, descriptors = bundled_extractor(self.processes.device).detect_and_describe(raster)
        gray = to_gray(raster.window()).half()
        corners = propose(gray[None, None].float(), min_response=Options.min_response)
        corners = corners[corners.valid]
        tensors = {
            "gray": gray,
            "keypoints": found.keypoints,
            "descriptors": descriptors.half(),
            "pixels": corners.pixels().short(),
            "corners": corners.pixels() + corners.steps(),
            "responses": corners.responses(),
        }
        write_tensors(file, tensors, {})

    def _shortlist(self, *paths: Path, file: Path) -> None:
        signatures = [signature(self._photo(path).view.described) for path in paths]
        pairs = torch.tensor(similar_pairs(torch.stack(signatures), NEIGHBOURS)).view(-1, 2)
        write_tensors(file, {"pairs": pairs}, {})

    def _pairs(self, paths: Sequence[Path]) -> list[list[Path]]:
        listed = load_file(self._file("shortlists", paths))["pairs"] if paths else ()
        return [[paths[i], paths[j]] for i, j in listed]

    def _measure(self, first: Path, second: Path, *, file: Path) -> None:
        try:
            here, there = map(torch.tensor, measure_pair(self._photo(first), self._photo(second)))
            write_tensors(file, {"first": here.half(), "second": there.half()}, {})
        except UnusablePairError as cause:  # safetensors 0.4 cannot write metadata alone
            write_tensors(file, {"unused": torch.zeros(1)}, {"cause": str(cause)})

    def _photo(self, path: Path) -> Photo:
        stored = read_tensors(self._file("features", [path]))[0]
        raster = Raster(stored["gray"].float()[..., None], 0, 1)
        descriptors = stored["descriptors"].to(self.processes.device)
        view = View(stored["keypoints"].double().numpy(), descriptors, raster.size, raster)
        return Photo(view, stored["corners"].double().numpy(), stored["responses"].numpy())


def similar_pairs(signatures: Tensor, count: int) -> list[tuple[int, int]]:
    """Each image of a stack with its `count` most similar ones, by comparing all pairs."""
    table = torch.full((len(signatures),) * 2, -1.0, device="cpu")
    for i, row in enumerate(signatures):
        table[i, :i] = table[:i, i] = similarities(row, signatures[:i]).cpu()
    best = table.sort(descending=True, stable=True).indices[:, :count].tolist()
    return unordered((i, j) for i, row in enumerate(best) for j in row if j != i)
