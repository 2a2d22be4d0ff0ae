"""Detect on many images, into one feature file, in a run that can be killed and resumed."""

import json
import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from tqdm import tqdm

from .._support.atomic import clear_drafts
from .._support.files import file_signature
from .._support.processes import Processes
from .._support.progress import progress_bar
from ..checkpoints.settings import NAMES, changed_settings
from ..checkpoints.tensors import fingerprint
from ..detection import Detection
from ..detector import TOP_K, BoNeSSST
from ..features import Extractor
from ..features.extractor import budget
from ..image import Raster, load_image, load_mask
from ..image.folders import no_images, walk_images
from ..image.orientation import TO_UPRIGHT
from ..matching.working_copy import WorkingCopy
from ..options import Options
from . import rotations
from .earlier import legacy_model
from .formats import FORMAT, VERSION, Arrays, add_features, new_features, open_features
from .journal import Journal, check_settings

T = TypeVar("T")
Sources = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]
PREFETCH = 2
ADDED_SETTINGS = {
    "crowding": None,
    "find_rotations": False,
    "mask_margin": 0.0,
    "min_distance": 0.0,
    "keep_corners": False,
    "described_at_max_size": False,
    "detection_threshold": None,
}
"""Settings that files of earlier releases lack, as they were then."""


class Summary(NamedTuple):
    """Counts of images, and of the new ones' keypoints, over all processes."""

    detected: int
    done_before: int
    failed: int
    keypoints: int


def name_images(sources: Sources, root: str | Path | None = None) -> dict[str, Path]:
    """Files, and the images in folders, by their POSIX path below `root`.

    By default that is the nearest folder that holds all the sources.
    """
    sources = [sources] if isinstance(sources, str | os.PathLike) else list(sources)
    paths = [Path(os.path.abspath(source)) for source in sources]
    if not any(path.exists() for path in paths):
        raise FileNotFoundError(f"there is no file or folder {sources[0] if sources else ''}")
    folders = [path if path.is_dir() else path.parent for path in paths]
    top = Path(os.path.abspath(root) if root else os.path.commonpath(folders))
    if outside := [path for path in paths if not path.is_relative_to(top)]:
        raise ValueError(f"{outside[0]} is not below the root {top}")
    files = (file for path in paths for file in (walk_images(path) if path.is_dir() else [path]))
    named = dict(sorted((file.relative_to(top).as_posix(), file) for file in files))
    if not named:
        raise no_images(list(map(Path, sources)))
    return named


def detect_collection(
    model: BoNeSSST | Extractor,
    images: Mapping[str, str | Path] | Sources,
    output: str | Path | None,
    *,
    top_k: int | None = TOP_K,
    mask: str | Path | None = None,
    overwrite: bool = False,
    ranks: Processes | None = None,
    show: Callable[[Raster, Detection], None] | None = None,
    find_rotations: bool = False,
) -> Summary:
    """Write the features of files, folders or `name_images(...)` to a `.h5`, `.npz` or `.csv`.

    Images that the file already has are not detected again. A bad one is named on standard error
    and skipped. Without `output`, they are only counted.

    Args:
        top_k: unless it is given, an `Extractor` keeps its own.
        mask: a file for all images, or a folder of COLMAP's masks, `<name>.png` or `<stem>.png`.
        overwrite: start afresh, instead of adding to the file or refusing its other settings.
        ranks: the processes of `torchrun`, which share the images.
        find_rotations: describe images that overlap the same way up, whatever their rotation.
        show: called with each new image and its keypoints.
    """
    model = legacy_model(model, Path(output)) if output and not overwrite else model
    detector = model.detector if isinstance(model, Extractor) else model
    processes = ranks or Processes(0, 1, detector.device)
    named = images if isinstance(images, Mapping) else name_images(images)
    paths = {name: Path(path) for name, path in named.items()}
    top_k, mask = budget(model, top_k), Path(mask) if mask else None
    if find_rotations and not isinstance(model, Extractor):
        raise ValueError("--find-rotations is for describing images: add --descriptor compact")
    if find_rotations and output and Path(output).suffix.lower() == ".csv":
        raise ValueError("a .csv file has no place for rotations: write .h5 or .npz")
    settings = _settings(model, detector, top_k, mask) | {"find_rotations": find_rotations}
    journal = Journal(Path(output), settings, (FORMAT, VERSION)) if output else None
    in_file, done = (
        _done_before(Path(output), journal, overwrite) if output and journal else ({}, {})
    )
    processes.wait()  # no process may write while another still looks

    def load(name: str) -> tuple[str, Raster | None, Any]:
        source = file_signature(paths[name])
        name.encode()  # a feature file cannot hold a name that is not Unicode
        if name in done and done[name] != source:
            raise ValueError(
                "the output has another image of this name; pass --overwrite or a --root"
            )
        if name in done:
            return source, None, None
        raster = load_image(paths[name], detector.options)
        return source, raster, _mask_for(name, raster, mask, detector.options)

    angles = None
    if find_rotations:
        angles = _find_rotations(list(paths), load, output, journal, in_file, done, processes)
    names = list(paths)[processes.number :: processes.count]
    detected = failed = keypoints = 0
    shown = processes.number == 0 and len(paths) > 1
    for name, loading in progress_bar(
        _prefetched(load, names), "features", total=len(names), unit="image", show=shown
    ):
        try:
            source, raster, allowed = loading.result()
        except (OSError, ValueError, ImportError) as error:
            tqdm.write(f"skipped {name.encode(errors='replace').decode()}: {error}", sys.stderr)
            failed += 1
            continue
        if raster:
            found, described = _features(model, raster, top_k, allowed, angles and angles[name])
            arrays = found.to_stored().numpy() | described
            if show:
                show(raster, found)
            if journal:
                journal.add(name, source, arrays)
            detected, keypoints = detected + 1, keypoints + len(arrays["keypoints"])
    totals = processes.sum(
        torch.tensor([detected, len(names) - detected - failed, failed, keypoints])
    )
    summary = Summary(*totals.tolist())
    if output and journal and processes.number == 0:
        _publish(Path(output), journal, in_file)
    return summary


def _find_rotations(
    names: list[str],
    load: Callable[[str], tuple[str, Raster | None, Any]],
    output: str | Path | None,
    journal: Journal | None,
    in_file: Mapping[str, str],
    done: Mapping[str, str],
    processes: Processes,
) -> dict[str, float]:
    """Each image's angle. The first process finds them for all."""

    def thumbnail(name: str) -> WorkingCopy | None:
        try:
            _, raster, mask = load(name)
        except (OSError, ValueError, ImportError):  # it is named when it is detected
            return None
        return rotations.thumbnail(raster, mask) if raster else None

    angles: dict[str, float] = {}
    new = [name for name in names if name not in done]
    if new and processes.number == 0:
        with ExitStack() as stack:
            stored: dict[str, Callable[[str], Arrays]] = (
                dict.fromkeys(done, journal.read) if journal else {}
            )
            if in_file and output:
                stored |= dict.fromkeys(in_file, stack.enter_context(open_features(output)).read)
            angles, alone = rotations.find_rotations(new, thumbnail, stored, processes.device)
        for name in alone:
            processes.say(f"{name} overlaps no other image, so it stays as it is")
    shared = processes.sum(torch.tensor([angles.get(name, 0.0) for name in names]))
    return dict(zip(names, shared.tolist(), strict=True))


def _settings(
    model: BoNeSSST | Extractor, detector: BoNeSSST, top_k: int | None, mask: Path | None
) -> dict[str, Any]:
    """All that decides the features of an image."""
    settings: dict[str, Any] = asdict(detector.options)
    settings |= {"top_k": top_k, "weights": fingerprint(detector.network)}
    del settings["tile_size"], settings["max_pixels"]
    settings |= {"descriptor": None, "disk_max_size": None, "detection_threshold": None}
    settings |= {
        "described_at_max_size": False,
        NAMES: {settings["weights"]: detector.weights_name},
    }
    if isinstance(model, Extractor):
        settings |= {
            "descriptor": fingerprint(model.descriptor),
            "disk_max_size": model.descriptor.max_size,
            "detection_threshold": model.conf.detection_threshold,
            "described_at_max_size": detector.options.max_size is not None,
        }
        settings[NAMES][settings["descriptor"]] = model.descriptor_name
    settings["mask"] = mask and (
        f"the folder {mask.resolve().name}" if mask.is_dir() else file_signature(mask)
    )
    return dict(json.loads(json.dumps(settings)))


def _done_before(
    output: Path, journal: Journal, overwrite: bool
) -> tuple[dict[str, str], dict[str, str]]:
    """The signatures of the images in the file, and of those and the journal's together."""
    new_features(output)  # a wrong suffix or a missing extra should stop us before any work
    if output.is_dir():
        raise IsADirectoryError(f"{output} is a folder; name a file to write")
    clear_drafts(output)
    settings, in_file, entries = journal.settings, {}, _entries(journal)
    if overwrite:
        return {}, {
            name: source
            for name, (source, used) in entries.items()
            if not changed_settings(used, settings)
        }
    # A CSV file whose record a kill kept from being written is still whole in the journal.
    if output.exists():
        with open_features(output) as features:
            if features.settings is not None or not (entries and output.suffix.lower() == ".csv"):
                _check_settings(output, features.settings, settings)
                in_file = features.sources
    for _, used in entries.values():
        _check_settings(journal.folder, used, settings)
    return in_file, {name: source for name, (source, _) in entries.items()} | in_file


def _entries(journal: Journal) -> dict[str, tuple[str, dict[str, Any]]]:
    """By image name, the signature of its file and the settings that it was made with."""
    entries = {name: (source, ADDED_SETTINGS | used) for name, source, used in journal.entries()}
    return dict(sorted(entries.items()))


def _check_settings(path: Path, used: dict[str, Any] | None, settings: dict[str, Any]) -> None:
    if used is None:
        raise FileExistsError(
            f"{path} exists and was not written by boness-st: choose another output, "
            "or pass --overwrite"
        )
    check_settings(path, ADDED_SETTINGS | used, settings)


def _publish(output: Path, journal: Journal, in_file: dict[str, str]) -> None:
    sources = {
        name: source
        for name, (source, used) in _entries(journal).items()
        if not changed_settings(used, journal.settings) and name not in in_file
    }
    if sources:
        new = ((name, journal.read(name)) for name in sources)
        add_features(output, new, journal.settings, sources, fresh=not in_file)
    if sources or in_file:
        journal.remove()


def _mask_for(name: str, raster: Raster, mask: Path | None, options: Options) -> Any:
    if mask is None or not mask.is_dir():
        return mask and load_mask(mask, raster.size, options)
    upright = TO_UPRIGHT[raster.exif_orientation if raster.upright else 1]
    files = mask / f"{name}.png", (mask / name).with_suffix(".png")  # as COLMAP 4 looks for them
    stored = load_mask(
        next(filter(Path.exists, files), files[0]),
        upright.size(raster.size),
        replace(options, orientation="stored"),
    )
    return upright.pixels(stored.numpy())


def _features(
    model: BoNeSSST | Extractor, raster: Raster, top_k: int | None, mask: Any, angle: Any
) -> tuple[Detection, Arrays]:
    if isinstance(model, BoNeSSST):
        return model.detect(raster, top_k, mask), {}
    if angle is not None:
        return rotations.extract_rotated(model, raster, mask, angle, top_k)
    found, descriptors = model.detect_and_describe(raster, mask=mask, top_k=top_k)
    return found, {"descriptors": np.asarray(descriptors.cpu())}


def _prefetched(
    load: Callable[[str], T], names: Iterable[str]
) -> Iterator[tuple[str, "Future[T]"]]:
    """Each name with its loading, which began a few names earlier."""
    pending: deque[tuple[str, Future[T]]] = deque()
    with ThreadPoolExecutor(PREFETCH) as pool:
        for name in names:
            pending.append((name, pool.submit(load, name)))
            if len(pending) > PREFETCH:
                yield pending.popleft()
        yield from pending
