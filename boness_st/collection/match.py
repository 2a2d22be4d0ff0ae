"""Match the images of feature files, in a run that can be killed and resumed."""

import json
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._support.devices import Device, choose_device
from .._support.files import atomic_path
from .._support.lock import exclusive
from .._support.messages import argument
from .._support.options import check_count, check_number
from .._support.processes import Processes
from ..matching import MatchOptions
from ..matching.options import RATIO
from .colmap.cameras import CameraMode, Cameras
from .colmap.database import TO_COLMAP, ColmapDatabase
from .formats import FeatureFile, open_features, remedy
from .groups import GroupsWarning, PairCount, summarise, summarise_queries
from .journal import Journal, PairJournal, Run, check_settings, in_threads
from .match_files import FORMAT, VERSION, HlocMatches, NamePair, PairMatches, Record
from .matcher import Matcher
from .pairs import choose_pairs, merged, neighbour_pairs

Output = HlocMatches | ColmapDatabase
SPHERICAL = "EQUIRECTANGULAR"


def match_collection(
    features: str | Path,
    output: str | Path,
    *,
    pairs: str | Path | None = None,
    images: str | Path | None = None,
    ratio: float = RATIO,
    camera_mode: CameraMode = "auto",
    overwrite: bool = False,
    device: Device = None,
    following: int | None = None,
    map_features: str | Path | None = None,
    top_k: int | None = None,
    intrinsics: ArrayLike | None = None,
    camera_model: str | None = None,
    camera_params: Sequence[float] | None = None,
    keep_cameras: bool = False,
    ranks: Processes | None = None,
    neighbours: int | tuple[int, ...] | None = None,
    neighbours_of: Collection[str] | None = None,
    keep_doubtful: bool = False,
    **options: Any,
) -> PairCount:
    """Match the pairs of a list, or all pairs, and return how many there are.

    Pairs that the output already has are not matched again. It warns if the verified pairs leave
    the images in several groups.

    Args:
        output: `.h5` for hloc, or `.db` for COLMAP.
        images: their folder. Matches are checked against the pixels, unless `align` is False.
            COLMAP needs it for new cameras.
        following: match each image to this many next ones, in the natural order of their names.
        neighbours: match each image to this many most similar ones, or to those at these ranks.
        neighbours_of: the only images that get `neighbours`.
        map_features: match the images of `features`, as queries, to those of this file.
        top_k: use only each image's best keypoints.
        intrinsics: the 3x3 camera matrix of all images, for an essential matrix or a database.
        camera_model, camera_params: a database's cameras, as COLMAP names and orders them.
        keep_cameras: with `overwrite`, keep a database's cameras and images.
        keep_doubtful: also store weak pairs in doubt, for a mapper that reads their confidence.
        ranks: the processes of `torchrun`, which share the pairs.
        options: any other field of `MatchOptions`, except `search`.
    """
    if options.get("search"):
        raise ValueError("search finds new keypoints, so it is for two images only")
    if options.get("align") and not images:
        raise ValueError(f"align needs the pixels: give the images' folder as {argument('images')}")
    chosen = MatchOptions(ratio=ratio, **options)
    top_k, following = check_count("top_k", top_k), check_count("following", following, 1)
    similarity_ranks = _similarity_ranks(neighbours)
    if similarity_ranks and pairs:
        raise ValueError(
            f"{argument('neighbours')} chooses the pairs, so it excludes {argument('pairs')}"
        )
    camera = None if intrinsics is None else np.asarray(intrinsics, float)
    if camera is not None and camera.shape != (3, 3):
        raise ValueError("the intrinsics of a collection are one 3x3 matrix, for all its images")
    if chosen.model == "essential" and camera is None:
        raise ValueError(f"an essential matrix needs {argument('intrinsics')}")
    if keep_cameras and not overwrite:
        raise ValueError(
            f"{argument('keep_cameras', True)} goes with {argument('overwrite', True)}; without "
            "that, all is kept"
        )
    target, processes = Path(output), ranks or Processes(0, 1, choose_device(device))
    cameras = Cameras(camera_mode, camera_model, camera_params)
    store = _open_output(target, images, cameras, camera, keep_cameras, bool(map_features))

    with ExitStack() as stack:
        paths = [features, map_features] if map_features else [features]
        files = [stack.enter_context(open_features(path)) for path in paths]
        folder = Path(images) if images else None
        matcher = Matcher(files, folder, chosen, top_k, camera, processes.device, keep_doubtful)
        if target.exists() and any(map(target.samefile, paths)):
            raise ValueError(f"the matches would replace the features {target}: name another file")
        names = [sorted(file.sources) for file in files]
        listed, in_map = Path(pairs) if pairs else None, names[1] if map_features else None
        chosen_pairs = partial(choose_pairs, names[0], in_map, listed, following)
        if not any(chosen_pairs()):
            raise ValueError(f"there is no pair of images in {pairs or features}")
        stack.enter_context(exclusive(store.path, processes))
        journal = Journal(store.path, (FORMAT, VERSION), matcher.settings)
        run = Run.resume(journal, processes, overwrite=overwrite)
        _note_spherical(matcher, store, camera_model)
        record = _check(matcher, store, run, overwrite=overwrite)
        if similarity_ranks:
            similar = neighbour_pairs(
                matcher, names[0], in_map, similarity_ranks, run, neighbours_of
            )
            chosen_pairs = partial(iter, merged(chosen_pairs() if following else (), similar))
        count = _match_pairs(matcher, chosen_pairs, store, record, run)
        if processes.number == 0:
            verified = store.verified(matcher.readers)
            if map_features:
                count.summary, warning = summarise_queries(names[0], verified)
            else:
                remedies = _remedies(files[0], some_pairs=bool(pairs or following or neighbours))
                count.summary, warning = summarise(names[0], verified, remedies)
            if warning:
                warnings.warn(warning, GroupsWarning, stacklevel=2)
    return count


def _similarity_ranks(neighbours: int | tuple[int, ...] | None) -> Sequence[int]:
    """In rising order, from 1 for the most similar image."""
    if isinstance(neighbours, tuple):
        return sorted(check_number("neighbours", rank, int, minimum=1) for rank in neighbours)
    count = check_count("neighbours", neighbours, 1) or 0
    return range(1, count + 1)


def _remedies(features: FeatureFile, *, some_pairs: bool) -> list[str]:
    """Why images of one place may fall into several groups, each with its remedy."""
    remedies, settings = [], features.settings or {}
    if not (settings.get("oriented") and settings["levels"] > 1):
        remedies.append(
            "images are rotated or zoomed against each other: detect again, with "
            f"{argument('descriptor', 'invariant')} {argument('overwrite', True)}"
        )
    if some_pairs:
        remedies.append(
            f"the pairs that join them were not tried: give or raise {argument('neighbours')}"
        )
    return remedies


def _note_spherical(matcher: Matcher, store: Output, camera_model: str | None) -> None:
    """Take 360° images for what they are, unless the user has named another camera."""
    if camera_model:
        matcher.spherical = camera_model.upper() == SPHERICAL
    elif matcher.calibration.intrinsics is None and matcher.looks_spherical():
        matcher.spherical = True
        if isinstance(store, ColmapDatabase):
            store.cameras = replace(store.cameras, model=SPHERICAL)


def _check(matcher: Matcher, store: Output, run: Run, *, overwrite: bool) -> Record | None:
    """Raise for all that can be known early. Return the record of an output that is added to."""
    fresh = overwrite or not store.path.exists()
    if run.processes.number == 0:
        store.check(matcher.readers, matcher.sizes, fresh=fresh)
        _warn_of_missing_images(matcher)
    run.processes.wait()
    if fresh:
        return None
    if not (record := store.record()):
        return Record({}, {}, checked=True)
    check_settings(store.path, record.settings, matcher.settings)
    known = record.images
    if changed := [name for name, new in matcher.digests.items() if known.get(name, new) != new]:
        raise ValueError(
            f"{store.path} was matched from other features of {changed[0]}: {remedy()}"
        )
    return record


def _warn_of_missing_images(matcher: Matcher) -> None:
    pixels = matcher.pixels
    if pixels and matcher.options.align and (missing := matcher.file_of.keys() - pixels.file_of):
        message = f"{len(missing)} images, such as {min(missing)}, are not in {pixels.folder}"
        warnings.warn(f"{message}, so their matches are not checked", stacklevel=4)


def _match_pairs(
    matcher: Matcher,
    pairs: Callable[[], Iterator[NamePair]],
    store: Output,
    record: Record | None,
    run: Run,
) -> PairCount:
    """Match what is missing into the journal, and add that to the output."""
    journal = PairJournal(run.journal, matcher.digests)

    def missing(some: Iterable[NamePair]) -> Iterable[NamePair]:
        return store.missing(some) if record else some

    def match(share: Iterator[NamePair]) -> Iterator[dict[str, int]]:
        pending = (pair for pair in missing(share) if pair not in journal)
        for pair, work in in_threads(lambda x: matcher.match(*x), pending, matcher.threads):
            journal.add(pair, work.result())
            yield {"matched": 1}

    count = PairCount(sum(1 for _ in pairs()))
    counts = run.work(match, pairs(), ["matched"], "matches", total=count, unit="pair")
    if done_before := count - counts["matched"]:
        run.processes.say(f"{done_before} of {count} pairs were done before")
    if run.processes.number == 0:
        checked = _write(store, record, list(missing(pairs())), journal, matcher)
        if matcher.pixels and matcher.options.align and done_before and not checked:
            message = (
                f"earlier pairs were not checked against the pixels: {argument('overwrite', True)} "
                "redoes them"
            )
            warnings.warn(f"in {store.path}, {message}", stacklevel=3)
        run.journal.drop(map(json.dumps, pairs()))
    return count


def _write(
    store: Output,
    record: Record | None,
    new: list[NamePair],
    journal: PairJournal,
    matcher: Matcher,
) -> bool:
    """Add the new pairs. Returns whether all of the output was checked against the pixels."""
    if not all(pair in journal for pair in new):
        raise journal.entries.lost()
    before = record or Record({}, {}, checked=True)
    checked = before.checked and all(journal.read(pair).get("checked", False) for pair in new)
    if new or not record:
        after = Record(matcher.settings | store.settings, before.images | matcher.digests, checked)
        matches = (PairMatches.of(pair, journal.read(pair)) for pair in new)
        with atomic_path(store.path) as draft:
            store.write(draft, matches, after.to_json(), matcher.readers, fresh=not record)
    return checked


def _open_output(
    target: Path,
    images: str | Path | None,
    cameras: Cameras,
    camera: np.ndarray | None,
    keep_cameras: bool,
    ordered: bool,
) -> Output:
    if target.suffix.lower() in (".h5", ".hdf5"):
        if cameras.model or cameras.params is not None or keep_cameras:
            raise ValueError("hloc's matches hold no cameras: the camera options are for a .db")
        if cameras.mode != "auto":
            warnings.warn(
                f"{argument('camera_mode')} has no effect on hloc's matches", stacklevel=3
            )
        return HlocMatches(target, ordered=ordered)
    if target.suffix.lower() != ".db":
        raise ValueError(f"the output ends with .h5 for hloc or .db for COLMAP, unlike {target}")
    if camera is not None:
        if cameras.params is not None or (cameras.model or "PINHOLE").upper() != "PINHOLE":
            raise ValueError(
                f"{argument('intrinsics')} are a PINHOLE camera: for another, give "
                f"{argument('camera_params')} alone"
            )
        params = [*camera.diagonal()[:2].tolist(), *(camera[:2, 2] + TO_COLMAP).tolist()]
        cameras = replace(cameras, model="PINHOLE", params=params)
    return ColmapDatabase(target, Path(images) if images else None, cameras, keep_cameras)
