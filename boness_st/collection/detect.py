"""Detect on many images, into one feature file, in a run that can be killed and resumed."""

import os
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from .._support.lock import exclusive
from .._support.messages import say
from .._support.options import check_count
from .._support.processes import Processes
from ..checkpoints.settings import Settings
from ..detect.detection import Detection
from ..detect.detector import TOP_K, BoNeSSST
from ..features import Extractor
from ..features.extractor import as_extractor, top_k_defaults_to_the_extractors
from ..image import Raster
from ..image.folders import no_images, walk_images
from .formats import FORMAT, VERSION, add_features, new_features, not_ours, open_features
from .inputs import UNREADABLE, Inputs
from .journal import Journal, Run, check_settings, in_threads
from .settings import continuing, detected_side, migrated, settings_of

Sources = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]
PREFETCH = 2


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


@top_k_defaults_to_the_extractors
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
) -> Summary:
    """Write the features of files, folders or `name_images(...)` to a `.h5`, `.npz` or `.csv`.

    Images that the file already has are not detected again. A bad one is named on standard error
    and skipped. Without `output`, they are only counted.

    Args:
        top_k: unless it is given, an `Extractor` keeps its own.
        mask: a file for all images, or a folder of COLMAP's masks, `<name>.png` or `<stem>.png`.
        overwrite: start afresh, instead of adding to the file or refusing its other settings.
        ranks: the processes of `torchrun`, which share the images.
        show: called with each new image and its keypoints.
    """
    model = as_extractor(model)
    processes = ranks or Processes(0, 1, model.detector.device)
    named = images if isinstance(images, Mapping) else name_images(images)
    paths = {name: Path(path) for name, path in named.items()}
    top_k, mask = check_count("top_k", top_k), Path(mask) if mask else None

    with ExitStack() as stack:
        target = Path(output or Path(stack.enter_context(TemporaryDirectory()), "unsaved.npz"))
        new_features(target)  # a wrong suffix or a missing extra should stop us before any work
        stack.enter_context(exclusive(target, processes))
        settings = settings_of(model, top_k, mask)
        if not overwrite and (stored := stored_settings(target)):
            settings = continuing(settings, stored)
        journal = Journal(target, (FORMAT, VERSION), settings, migrated)
        run = Run.resume(journal, processes, overwrite=overwrite)
        in_file = {} if overwrite else _in_file(journal)
        reading = replace(model.detector.options, value_range=settings["value_range"])
        inputs = Inputs(paths, mask, reading, journal.sources() | in_file, overwrite)

        def detect(names: Iterator[str]) -> Iterator[dict[str, int]]:
            for name, loading in in_threads(inputs.load, names, PREFETCH):
                try:
                    loaded = loading.result()
                except UNREADABLE as error:
                    shown = name.encode(errors="replace").decode()
                    say(f"skipped {shown}: {error}")
                    yield {"failed": 1}
                    continue
                if loaded is None:
                    yield {"done_before": 1}
                    continue
                source, raster, allowed = loaded
                side = detected_side(raster.size, settings)
                found, rows = model.detect_and_describe(
                    raster, mask=allowed, top_k=top_k, max_size=side
                )
                more = {"descriptors": rows.cpu().numpy()} if model.describes else {}
                if show:
                    show(raster, found)
                if output:
                    arrays = found.to_stored().numpy() | more
                    if not model.detector.options.gives_frames:
                        del arrays["scales"], arrays["angles"]
                    journal.add(name, source, arrays)
                yield {"detected": 1, "keypoints": len(found)}

        counts = run.work(detect, list(paths), Summary._fields, "features", unit="image")
        expected = counts["detected"] + counts["done_before"] if output else 0
        if processes.number == 0:
            journal.drop(_write(journal, in_file, paths, expected))
    return Summary(**counts)


def stored_settings(output: Path) -> Settings | None:
    """The settings of a feature file of ours, or of a killed run's journal for it."""
    if output.is_file():
        with open_features(output) as features:
            if features.settings is not None:
                return features.settings
    entry = next(Journal(output, (FORMAT, VERSION), migrate=migrated).entries(), None)
    return entry.settings if entry else None


def _in_file(journal: Journal) -> dict[str, str]:
    """The signatures of the images that the output has, if we can add to it."""
    output = journal.output
    if not output.exists():
        return {}
    with open_features(output) as features:
        if features.settings is not None:
            check_settings(output, features.settings, journal.settings)
            return features.sources
    # A CSV file whose record a kill kept from being written is still whole in the journal.
    if output.suffix.lower() == ".csv" and any(journal.entries()):
        return {}
    raise not_ours(output)


def _write(
    journal: Journal, in_file: dict[str, str], given: Collection[str], expected: int
) -> Iterable[str]:
    """Add all the journal's images to the output, also those that only a killed run was given."""
    finished = journal.sources()
    if sources := {name: source for name, source in finished.items() if name not in in_file}:
        new = ((name, journal.read(name)) for name in sources)
        add_features(journal.output, new, journal.settings, sources, fresh=not in_file)
    if sum(name in finished or name in in_file for name in given) < expected:
        raise journal.lost()
    return finished
