"""Files of matches: what a collection's outputs share, hloc's file, and one pair's `.npz`."""

import json
import shutil
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._support.extras import require
from .._support.files import atomic_path, writing_hdf5
from ..checkpoints.tensors import check_format
from ..checkpoints.weights import Settings
from ..matching.report import TwoViewGeometry
from .formats import RECORD, REMEDY, Arrays, not_ours

FORMAT = "boness-st-matches"
VERSION = 2
"""Version 2 adds `checked` to the record."""

Sizes = Mapping[str, tuple[int, ...] | None]
Has = Callable[[str, str], bool]
Readers = Mapping[str, Callable[[str], Arrays]]

GEOMETRY_FORMAT = {"format": "boness-st-geometry", "format_version": 1}


class PairMatches(NamedTuple):
    """The matches of two images. A pair without a geometry has none."""

    first: str
    second: str
    first_keypoints: int
    indices: np.ndarray  # (M, 2)
    similarities: np.ndarray  # (M,) cosines


Finished = Callable[[], Iterable[PairMatches]]


class Record(NamedTuple):
    """All that decides a file's matches."""

    settings: Settings
    images: dict[str, str]  # a digest of each one's keypoints
    checked: bool  # whether all its pairs were checked against the pixels

    def to_json(self) -> str:
        form = {"format": FORMAT, "format_version": VERSION}
        return json.dumps(form | self._asdict(), sort_keys=True)

    @classmethod
    def parse(cls, path: Path, text: str) -> "Record":
        stored = json.loads(text)
        check_format(path, stored, FORMAT, VERSION)
        return cls(stored["settings"], stored["images"], stored.get("checked", False))


def check_one_size(sizes: Sizes, why: str) -> None:
    examples = {size: name for name, size in sizes.items() if size}
    if len(examples) > 1:
        first, second, *_ = (f"{name} is {size[0]}x{size[1]}" for size, name in examples.items())
        raise ValueError(f"{why}, but {first} and {second}: such images need cameras of their own")


class HlocMatches:
    """`matches0`, with -1 for none, and `matching_scores0`, in the group `name0/name1`."""

    def __init__(self, path: Path, *, ordered: bool) -> None:
        """Unless pairs are `ordered`, one counts as done in either order, as hloc reads it so."""
        self.path, self.ordered, self.h5py = path, ordered, require("h5py", "hdf5")
        self.settings: Settings = {}

    def check(self, readers: Readers, sizes: Sizes, *, fresh: bool) -> None:
        """Raise now what would otherwise be found after all the matching."""
        keys: dict[str, str] = {}
        for name in readers:
            if (other := keys.setdefault(_key(name), name)) != name:
                raise ValueError(f"hloc would confuse {name} with {other}, as / is -: rename one")
        if any(len(name.split()) > 1 for name in readers):
            warnings.warn("hloc's pair files cannot express names with spaces", stacklevel=2)

    @contextmanager
    def done_before(self) -> Iterator[tuple[Record | None, Has]]:
        """The existing file's record, and whether it has a pair."""
        if not self.h5py.is_hdf5(self.path):
            raise not_ours(self.path)
        with self.h5py.File(self.path, "r") as file:
            if RECORD not in file.attrs:
                raise not_ours(self.path)

            def has(first: str, second: str) -> bool:
                swapped = not self.ordered and _key(second, first) in file
                return swapped or _key(first, second) in file

            yield Record.parse(self.path, file.attrs[RECORD]), has

    def verified(self, names: Iterable[str]) -> Iterator[tuple[str, str]]:
        """The pairs that have matches."""
        by_key = {_key(name): name for name in names}
        with self.h5py.File(self.path, "r") as file:
            for first, group in file.items():
                for second, pair in group.items():
                    if pair["matches0"][()].max(initial=-1) >= 0:
                        yield by_key.get(first, first), by_key.get(second, second)

    def write(
        self, draft: Path, new: Finished, record: str, readers: Readers, *, fresh: bool
    ) -> None:
        if not fresh:
            shutil.copy(self.path, draft)
        with writing_hdf5(draft) as (file, check):
            file.attrs[RECORD] = record
            for pair in new():
                key = _key(pair.first, pair.second)
                if key in file:  # a kill came between writing the file and clearing the journal
                    continue
                partners = np.full(pair.first_keypoints, -1, np.int32)
                scores = np.zeros(pair.first_keypoints, np.float32)
                partners[pair.indices[:, 0]] = pair.indices[:, 1]
                scores[pair.indices[:, 0]] = (pair.similarities + 1) / 2
                file[f"{key}/matches0"], file[f"{key}/matching_scores0"] = partners, scores
                check()


def _key(*names: str) -> str:
    return "/".join(name.replace("/", "-") for name in names)


def save_geometry(geometry: TwoViewGeometry, path: Path) -> None:
    """Write a `.npz` file with each field that is not None. `np.load` reads it without pickles."""
    arrays = {name: np.asarray(x) for name, x in asdict(geometry).items() if x is not None}
    arrays[RECORD] = np.array(json.dumps(GEOMETRY_FORMAT))
    with atomic_path(path) as draft, draft.open("wb") as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]


def check_replaceable(path: Path) -> None:
    """Raise unless an existing file is an earlier result of `save_geometry`."""
    with suppress(Exception), np.load(path) as file:  # a foreign file can raise anything
        if json.loads(str(file[RECORD]))["format"] == GEOMETRY_FORMAT["format"]:
            return
    raise FileExistsError(f"{path} holds something else: {REMEDY}")
