"""Files of matches: what a collection's outputs share, and hloc's file."""

import json
import shutil
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._support.extras import require
from ..checkpoints.settings import Settings
from ..checkpoints.tensors import check_format
from .formats import RECORD, Arrays, not_ours
from .hdf5 import writing_hdf5

FORMAT = "boness-st-matches"
VERSION = 3
"""Version 2 adds `checked` to the record, and 3 a database's table of confidences."""

Sizes = Mapping[str, tuple[int, ...] | None]
NamePair = tuple[str, str]
Readers = Mapping[str, Callable[[str], Arrays]]


class PairMatches(NamedTuple):
    """The matches of two images. A pair without a geometry has none."""

    first: str
    second: str
    first_keypoints: int
    indices: np.ndarray  # (M, 2)
    similarities: np.ndarray  # (M,) cosines
    confidence: float
    zoom: float  # the logarithm of the second focal length over the first, as the fit found it

    @classmethod
    def of(cls, pair: NamePair, arrays: Arrays) -> "PairMatches":
        """From a journal's entry. Those before version 3 hold only pairs that were trusted."""
        (confidence,), (zoom,) = arrays.get("confidence", [1.0]), arrays.get("zoom", [0.0])
        matches = arrays["indices"], arrays["similarities"]
        return cls(*pair, arrays["count"][0], *matches, float(confidence), float(zoom))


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

    def record(self) -> Record | None:
        """That of the existing file."""
        if not self.h5py.is_hdf5(self.path):
            raise not_ours(self.path)
        with self.h5py.File(self.path, "r") as file:
            if RECORD not in file.attrs:
                raise not_ours(self.path)
            return Record.parse(self.path, file.attrs[RECORD])

    def missing(self, pairs: Iterable[NamePair]) -> Iterator[NamePair]:
        """The pairs that the existing file lacks."""
        with self.h5py.File(self.path, "r") as file:
            for first, second in pairs:
                has_swapped = not self.ordered and _key(second, first) in file
                if not has_swapped and _key(first, second) not in file:
                    yield first, second

    def read(self, first: str, others: Iterable[str]) -> dict[str, np.ndarray]:
        """The (M, 2) matches of one image with those of the `others` that it was matched to."""
        matches = {}
        with self.h5py.File(self.path, "r") as file:
            for second in others:
                if pair := file.get(_key(first, second)):
                    partners = pair["matches0"][()]
                    rows = np.flatnonzero(partners >= 0)
                    matches[second] = np.column_stack([rows, partners[rows]])
        return matches

    def verified(self, names: Iterable[str]) -> Iterator[tuple[str, str]]:
        """The pairs that have matches."""
        by_key = {_key(name): name for name in names}
        with self.h5py.File(self.path, "r") as file:
            for first, group in file.items():
                for second, pair in group.items():
                    if pair["matches0"][()].max(initial=-1) >= 0:
                        yield by_key.get(first, first), by_key.get(second, second)

    def write(
        self, draft: Path, new: Iterable[PairMatches], record: str, readers: Readers, *, fresh: bool
    ) -> None:
        if not fresh:
            shutil.copy(self.path, draft)
        with writing_hdf5(draft) as (file, check):
            file.attrs[RECORD] = record
            for pair in new:
                key = _key(pair.first, pair.second)
                partners = np.full(pair.first_keypoints, -1, np.int32)
                scores = np.zeros(pair.first_keypoints, np.float32)
                partners[pair.indices[:, 0]] = pair.indices[:, 1]
                scores[pair.indices[:, 0]] = (pair.similarities + 1) / 2
                file[f"{key}/matches0"], file[f"{key}/matching_scores0"] = partners, scores
                check()


def _key(*names: str) -> str:
    return "/".join(name.replace("/", "-") for name in names)
