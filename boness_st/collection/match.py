"""Match the images of feature files, in a run that can be killed and resumed."""

import json
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from .._support.atomic import atomic_path, clear_drafts
from .._support.devices import Device, choose_device
from .._support.options import check_number
from .._support.processes import Processes
from .._support.progress import progress_bar
from ..matching import MatchOptions
from ..matching.core.neighbours import RATIO
from .colmap.cameras import CameraMode, Cameras
from .colmap.database import TO_COLMAP, ColmapDatabase
from .formats import FeatureFile, open_features
from .journal import Journal, check_settings
from .match_files import FORMAT, VERSION, HlocMatches, PairMatches, make_record
from .matcher import Matcher
from .neighbours import neighbour_pairs
from .pairs import NamePair, choose_pairs, merged
from .summary import PairCount, summarise, summarise_queries

Output = HlocMatches | ColmapDatabase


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
    neighbours: int | None = None,
    **options: Any,
) -> PairCount:
    """Match the pairs of a list, or all pairs, and return how many there are.

    Pairs that the output already has are not matched again. It warns if the verified pairs leave
    the images in several groups.

    Args:
        output: `.h5` for hloc; `.db` for COLMAP, which needs the folder `images` for new cameras.
        following: match each image to this many next ones, in the natural order of their names.
        neighbours: match each image to this many most similar ones.
        map_features: match the images of `features`, as queries, to those of this file.
        top_k: use only each image's best keypoints.
        intrinsics: the 3x3 camera matrix of all images, for an essential matrix or a database.
        camera_model, camera_params: a database's cameras, as COLMAP names and orders them.
        keep_cameras: with `overwrite`, keep a database's cameras and images.
        ranks: the processes of `torchrun`, which share the pairs.
        options: any other field of `MatchOptions` that needs no pixels.
    """
    for name in ("align", "track", "search"):
        if options.get(name):
            raise ValueError(
                f"{name} needs the pixels and moves keypoints: it is for two images only"
            )
    chosen = replace(MatchOptions(ratio=ratio, **options), align=False, search=False)
    top_k = None if top_k is None else check_number("top_k", top_k, int, minimum=0)
    following = None if following is None else check_number("next", following, int, minimum=1)
    if neighbours is not None:
        neighbours = check_number("neighbours", neighbours, int, minimum=1)
        if pairs:
            raise ValueError("--neighbours chooses the pairs, so it excludes --pairs")
    camera = None if intrinsics is None else np.asarray(intrinsics, float)
    if camera is not None and camera.shape != (3, 3):
        raise ValueError("the intrinsics of a collection are one 3x3 matrix, for all its images")
    if chosen.model == "essential" and camera is None:
        raise ValueError("an essential matrix needs the intrinsics")
    if keep_cameras and not overwrite:
        raise ValueError("--keep-cameras goes with --overwrite; without that, all is kept")
    target, processes = Path(output), ranks or Processes(0, 1, choose_device(device))
    cameras = Cameras(camera_mode, camera_model, camera_params)
    store = _open_output(target, images, cameras, camera, keep_cameras, bool(map_features))

    with ExitStack() as stack:
        paths = [features, map_features] if map_features else [features]
        files = [stack.enter_context(open_features(path)) for path in paths]
        matcher = Matcher(files, chosen, top_k, camera, processes.device)
        if target.exists() and any(map(target.samefile, paths)):
            raise ValueError(
                f"the matches would replace the features in {target}: name another output"
            )
        names = [sorted(file.sources) for file in files]
        listed, in_map = Path(pairs) if pairs else None, names[1] if map_features else None
        chosen_pairs = partial(choose_pairs, names[0], in_map, listed, following)
        if not any(chosen_pairs()):
            raise ValueError(f"there is no pair of images in {pairs or features}")
        journal = Journal(store.path, matcher.settings, (FORMAT, VERSION))
        known = _check(matcher, store, journal, processes, overwrite=overwrite)
        if neighbours:
            similar = neighbour_pairs(
                matcher, names[0], in_map, neighbours, journal.folder, processes
            )
            chosen_pairs = partial(iter, merged(chosen_pairs() if following else (), similar))
        count = PairCount(sum(1 for _ in chosen_pairs()))
        _run(matcher, chosen_pairs, count, store, journal, known, processes)
        if processes.number == 0:
            verified = store.verified(matcher.readers)
            if map_features:
                count.summary, warning = summarise_queries(names[0], verified)
            else:
                remedies = _remedies(files[0], some_pairs=bool(pairs or following or neighbours))
                count.summary, warning = summarise(names[0], verified, remedies)
            if warning:
                warnings.warn(warning, stacklevel=2)
    return count


def _remedies(features: FeatureFile, *, some_pairs: bool) -> list[str]:
    """Why images of one place may fall into several groups, each with the flag that helps."""
    remedies = []
    if not (features.settings or {}).get("find_rotations"):
        remedies.append("images are rotated against each other: detect with --find-rotations")
    if some_pairs:
        remedies.append("the pairs that join them were not tried: give or raise --neighbours")
    return remedies


def _check(
    matcher: Matcher, store: Output, journal: Journal, processes: Processes, *, overwrite: bool
) -> dict[str, str] | None:
    """Raise for all that can be known before the work.

    Returns:
        The digests of the images that the output has; None if it is to be written afresh.
    """
    fresh = overwrite or not store.path.exists()
    if processes.number == 0:
        clear_drafts(store.path)
        store.check(matcher.readers, matcher.sizes, fresh=fresh)
    processes.wait()
    for _, _, used in () if overwrite else journal.entries():
        check_settings(journal.folder, used, journal.settings)
    if fresh:
        return None
    with store.done_before() as (record, _):
        if not record:
            return {}
    check_settings(store.path, record["settings"], journal.settings)
    known = record["images"]
    if changed := [name for name, new in matcher.digests.items() if known.get(name, new) != new]:
        raise ValueError(
            f"{store.path} was matched from other features of {changed[0]}: "
            "choose another output, or pass --overwrite"
        )
    return dict(known)


def _run(
    matcher: Matcher,
    pairs: Callable[[], Iterator[NamePair]],
    count: int,
    store: Output,
    journal: Journal,
    known: dict[str, str] | None,
    processes: Processes,
) -> None:
    """Match what is missing into the journal; then the first process adds that to the output."""
    fresh, digests = known is None, matcher.digests

    def journalled(pair: NamePair) -> bool:
        return journal.source(json.dumps(pair)) == digests[pair[0]] + digests[pair[1]]

    def finished() -> Iterator[PairMatches]:
        for pair in filter(journalled, pairs()):
            arrays = journal.read(json.dumps(pair))
            yield PairMatches(*pair, arrays["count"][0], arrays["indices"], arrays["similarities"])

    done_before = 0
    with nullcontext((None, lambda *_: False)) if fresh else store.done_before() as (_, has):
        processes.wait()  # no process may write while another still looks
        share = islice(pairs(), processes.number, None, processes.count)
        total = len(range(processes.number, count, processes.count))
        for pair in progress_bar(
            share, "matches", total=total, unit="pair", show=processes.number == 0
        ):
            if has(*pair) or journalled(pair):
                done_before += 1
            else:
                source = digests[pair[0]] + digests[pair[1]]
                journal.add(json.dumps(pair), source, matcher.match(*pair))
    if done_before := int(processes.sum(torch.tensor(done_before))):
        processes.say(f"{done_before} of {count} pairs were done before")
    if processes.number > 0:
        return
    if fresh or any(map(journalled, pairs())):
        with atomic_path(store.path) as draft:
            noted = make_record(journal.settings | store.settings, (known or {}) | digests)
            store.write(draft, finished, noted, matcher.readers, fresh=fresh)
    journal.remove()


def _open_output(
    target: Path,
    images: str | Path | None,
    cameras: Cameras,
    camera: np.ndarray | None,
    keep_cameras: bool,
    ordered: bool,
) -> Output:
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder; name a file to write")
    if target.suffix.lower() in (".h5", ".hdf5"):
        if cameras.model or cameras.params is not None or keep_cameras:
            raise ValueError("hloc's matches hold no cameras: the camera options are for a .db")
        if images or cameras.mode != "auto":
            warnings.warn(
                "--images and --camera-mode have no effect on hloc's matches", stacklevel=3
            )
        return HlocMatches(target, ordered=ordered)
    if target.suffix.lower() != ".db":
        raise ValueError(
            f"the output must end with .h5 for hloc or .db for COLMAP, unlike {target}"
        )
    if camera is not None:
        if cameras.params is not None or (cameras.model or "PINHOLE").upper() != "PINHOLE":
            raise ValueError(
                "--intrinsics are a PINHOLE camera: for another, give --camera-params alone"
            )
        params = [*camera.diagonal()[:2].tolist(), *(camera[:2, 2] + TO_COLMAP).tolist()]
        cameras = replace(cameras, model="PINHOLE", params=params)
    return ColmapDatabase(target, Path(images) if images else None, cameras, keep_cameras)
