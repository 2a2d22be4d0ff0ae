"""A run that can be resumed, and its journal of work that is not in the output yet.

A kill can ruin an HDF5, zip or SQLite file that is being written. So each entry first gets a small
file of its own, atomically, in `<output>.partial`. Processes share that folder, too.
"""

import hashlib
import json
import shutil
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, TypeVar

import torch
from safetensors import safe_open
from safetensors.numpy import load_file, save

from .._support.files import write_atomically
from .._support.processes import Processes
from ..checkpoints.settings import Settings, changed_settings, describe_changes
from ..checkpoints.tensors import check_format
from .formats import Arrays, remedy
from .match_files import NamePair

Item = TypeVar("Item")
Result = TypeVar("Result")


class Entry(NamedTuple):
    name: str
    source: str  # a signature of its input
    settings: Settings


@dataclass(frozen=True)
class Journal:
    """The entries that wait for one output."""

    output: Path
    form: tuple[str, int]  # a format and its version
    settings: Settings = field(default_factory=dict)
    migrate: Callable[[Settings], Settings] = dict  # brings older entries' settings up to date

    @property
    def folder(self) -> Path:
        return self.output.with_name(self.output.name + ".partial")

    def _path(self, name: str) -> Path:
        return self.folder / f"{_digest(name)}.safetensors"

    def scratch(self, *inputs: object) -> Path:
        """A folder for intermediate results that depend only on the settings and these inputs."""
        return self.folder / _digest(json.dumps([self.settings, *inputs], sort_keys=True))

    def add(self, name: str, source: str, arrays: Arrays) -> None:
        record = {"name": name, "source": source, "settings": json.dumps(self.settings)}
        record |= {"format": self.form[0], "format_version": str(self.form[1])}
        write_atomically(self._path(name), save({k: v.copy() for k, v in arrays.items()}, record))

    def read(self, name: str) -> Arrays:
        return dict(sorted(load_file(self._path(name)).items()))

    def source(self, name: str) -> str | None:
        """The source of the entry `name`, if that exists and has our settings."""
        entry = self._entry(self._path(name)) if self._path(name).exists() else None
        return entry.source if entry and self._is_current(entry) else None

    def sources(self) -> dict[str, str]:
        """The sources of all entries that have our settings, by name."""
        return dict(sorted(entry[:2] for entry in self.entries() if self._is_current(entry)))

    def entries(self) -> Iterator[Entry]:
        return map(self._entry, self.folder.glob("[!.]*.safetensors"))

    def _entry(self, path: Path) -> Entry:
        with safe_open(path, "np") as stored:
            record = stored.metadata()
        check_format(path, record, *self.form)
        settings = self.migrate(json.loads(record["settings"]))
        return Entry(record["name"], record["source"], settings)

    def _is_current(self, entry: Entry) -> bool:
        return not changed_settings(entry.settings, self.settings)

    def lost(self) -> FileNotFoundError:
        """The error for entries that were written, and are gone."""
        return FileNotFoundError(
            f"{self.folder} was removed during the run, with finished work in it: run this again"
        )

    def drop(self, names: Iterable[str]) -> None:
        """Remove these entries; and the folder, unless it has other work of our settings."""
        for name in names:
            self._path(name).unlink(missing_ok=True)
        if not any(map(self._is_current, self.entries())):
            shutil.rmtree(self.folder, ignore_errors=True)


@dataclass(frozen=True)
class PairJournal:
    """A journal by pairs of images. An entry counts only while their keypoints are the same."""

    entries: Journal
    digests: dict[str, str]

    def _source(self, pair: NamePair) -> str:
        return self.digests[pair[0]] + self.digests[pair[1]]

    def __contains__(self, pair: NamePair) -> bool:
        return self.entries.source(json.dumps(pair)) == self._source(pair)

    def add(self, pair: NamePair, arrays: Arrays) -> None:
        self.entries.add(json.dumps(pair), self._source(pair), arrays)

    def read(self, pair: NamePair) -> Arrays:
        return self.entries.read(json.dumps(pair))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def check_settings(path: Path, used: Settings, settings: Settings) -> None:
    """Refuse to add to results that were made otherwise."""
    if changes := describe_changes(used, settings):
        raise ValueError(f"{path} has results of other settings ({changes}): {remedy()}")


def in_threads(
    do: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Iterator[tuple[Item, "Future[Result]"]]:
    """Each item in turn with its work, which began a few items earlier."""
    pending: deque[tuple[Item, Future[Result]]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            pending.append((item, pool.submit(do, item)))
            if len(pending) > threads:
                yield pending.popleft()
        yield from pending


@dataclass(frozen=True)
class Run:
    """Work goes to the journal an item at a time, and from there to the output in one step."""

    journal: Journal
    processes: Processes

    @classmethod
    def resume(cls, journal: Journal, processes: Processes, *, overwrite: bool) -> "Run":
        """Take over a killed run's journal. Without `overwrite`, it must have the same settings."""
        for entry in () if overwrite else journal.entries():
            check_settings(journal.folder, entry.settings, journal.settings)
        return cls(journal, processes)

    def work(
        self,
        do: Callable[[Iterator[Item]], Iterable[dict[str, int]]],
        items: Iterable[Item],
        counted: Sequence[str],
        title: str,
        unit: str,
        total: int = 0,
    ) -> Counter[str]:
        """Give this process's share of the items to `do`, and sum the counts that it yields."""
        self.processes.wait()  # no process may write while another still looks
        counts = Counter[str]()
        for more in do(self.processes.share(items, title, unit, total)):
            counts.update(more)
        totals = self.processes.sum(torch.tensor([int(counts[name]) for name in counted]))
        return Counter(dict(zip(counted, totals.tolist(), strict=True)))
