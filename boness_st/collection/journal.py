"""Finished work that is not in the output yet.

A kill can ruin an HDF5, zip or SQLite file that is being written. So each entry first gets a small
file of its own, atomically, in `<output>.partial`. Processes share that folder, too.
"""

import hashlib
import json
import shutil
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from safetensors import safe_open
from safetensors.numpy import load_file, save

from .._support.atomic import write_atomically
from ..checkpoints.settings import Settings, changed_settings, describe_changes
from ..checkpoints.tensors import check_format
from .formats import Arrays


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
    added_settings: Settings = field(default_factory=dict)  # which older entries lack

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
        """Of the entry of this name, if there is one that was made with our settings."""
        entry = self._entry(self._path(name)) if self._path(name).exists() else None
        return entry.source if entry and self._is_current(entry) else None

    def sources(self) -> dict[str, str]:
        """Of all the entries that were made with our settings, by name."""
        return dict(sorted(entry[:2] for entry in self.entries() if self._is_current(entry)))

    def entries(self) -> Iterator[Entry]:
        return map(self._entry, self.folder.glob("[!.]*.safetensors"))

    def _entry(self, path: Path) -> Entry:
        with safe_open(path, "np") as stored:
            record = stored.metadata()
        check_format(path, record, *self.form)
        settings = {**self.added_settings, **json.loads(record["settings"])}
        return Entry(record["name"], record["source"], settings)

    def _is_current(self, entry: Entry) -> bool:
        return not changed_settings(entry.settings, self.settings)

    def drop(self, names: Iterable[str]) -> None:
        """Remove these entries; and the folder, unless it has other work of our settings."""
        for name in names:
            self._path(name).unlink(missing_ok=True)
        if not any(map(self._is_current, self.entries())):
            shutil.rmtree(self.folder, ignore_errors=True)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def check_settings(path: Path, used: Settings, settings: Settings) -> None:
    """Refuse to add to results that were made otherwise."""
    if changes := describe_changes(used, settings):
        raise ValueError(
            f"{path} has results of other settings ({changes}): "
            "choose another output, or pass --overwrite"
        )
