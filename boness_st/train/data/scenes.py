"""Scenes: find each one's overlapping pairs, and measure them once, into a cache of files."""

import hashlib
import os
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from safetensors import safe_open
from safetensors.numpy import load_file

from ..._support.files import file_signature
from ..._support.processes import Processes
from ..._support.progress import progress_bar
from ...checkpoints.tensors import read_tensors, write_tensors
from ...collection.similarity import signature, similar_pairs
from ...detect.method.candidates import propose
from ...detect.options import Options
from ...image import ImageOptions, Raster, load_image
from ...image.folders import walk_images
from ...image.raster import to_gray
from ...matching.api import bundled_extractor
from ...matching.view import View
from .photos import usable_photos
from .real_views import Photo, UnusablePairError, measure_pair

CACHE_VERSION = 1
MAX_SIZE = 1024
NEIGHBOURS = 5
"""Each photograph is matched with this many of its scene."""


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
        raise ValueError(
            f"there are no images in {folder}: give each scene a sub-folder of photographs"
        )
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
        self._fill(
            "features", [[path] for paths in groups.values() for path in paths], self._extract
        )
        self._fill("shortlists", [paths for paths in groups.values() if paths], self._shortlist)
        pairs = {name: self._pairs(paths) for name, paths in groups.items()}
        self._fill("pairs", [pair for scene in pairs.values() for pair in scene], self._measure)

        photos, causes = [], Counter[str]()
        for name, paths in groups.items():
            photos += self._collect(name, paths, pairs[name], causes)
        usable_pairs = causes.pop("", 0)
        dropped = ", ".join(f"{count} for {cause}" for cause, count in causes.most_common())
        if not photos:
            why = (
                f"pairs were left out, {dropped}"
                if causes
                else "no scene has two different photographs"
            )
            raise ValueError(
                f"the scenes give no pair to learn from: {why}. Each sub-folder needs overlapping "
                "photographs of one place, from different viewpoints or under different light"
            )
        self.processes.say(
            f"{usable_pairs} real pairs among {len(photos)} photographs; "
            f"left out: {dropped or 'none'}"
        )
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
        return (
            self.folder / kind / f"{hashlib.sha256(os.fsencode(key)).hexdigest()[:24]}.safetensors"
        )

    def _fill(self, kind: str, work: list[list[Path]], make: Callable[..., None]) -> None:
        """Write the missing files of one kind. The processes share the work."""
        share = work[self.processes.number :: self.processes.count]
        share = [paths for paths in share if not self._file(kind, paths).exists()]
        shown = self.processes.number == 0 and bool(share)
        for paths in progress_bar(share, f"scenes: {kind}", show=shown):
            make(*paths, file=self._file(kind, paths))
        self.processes.wait()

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
            errors = [
                torch.tensor(e).half() for e in measure_pair(*map(self._photo, (first, second)))
            ]
            write_tensors(file, {"first": errors[0], "second": errors[1]}, {})
        except UnusablePairError as cause:  # safetensors 0.4 cannot write metadata alone
            write_tensors(file, {"unused": torch.zeros(1)}, {"cause": str(cause)})

    def _photo(self, path: Path) -> Photo:
        stored = read_tensors(self._file("features", [path]))[0]
        raster = Raster(stored["gray"].float()[..., None], 0, 1)
        descriptors = stored["descriptors"].to(self.processes.device)
        view = View(stored["keypoints"].double().numpy(), descriptors, raster.size, raster)
        return Photo(view, stored["corners"].double().numpy(), stored["responses"].numpy())
