"""Finished work that is not in the output yet.

A kill can ruin an HDF5, zip or SQLite file that is being written. So each entry first gets a small
file of its own, atomically, in `<output>.partial`. Processes share that folder, too.
"""

import hashlib
import json
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from safetensors import safe_open
from safetensors.numpy import load_file, save

from .._support.atomic import write_atomically
from ..checkpoints.settings import changed_settings, describe_changes
from ..checkpoints.tensors import check_format
from .formats import Arrays


class Journal:
    """Entries in one `form`, a format and its version, each with a name and a source."""

    def __init__(self, output: Path, settings: dict[str, Any], form: tuple[str, int]) -> None:
        self.folder = output.with_name(output.name + ".partial")
        self.settings, self.form = settings, form

    def _path(self, name: str) -> Path:
        return self.folder / f"{hashlib.sha256(name.encode()).hexdigest()[:32]}.safetensors"

    def add(self, name: str, source: str, arrays: Arrays) -> None:
        record = {"name": name, "source": source, "settings": json.dumps(self.settings)}
        record |= {"format": self.form[0], "format_version": str(self.form[1])}
        write_atomically(self._path(name), save({k: v.copy() for k, v in arrays.items()}, record))

    def read(self, name: str) -> Arrays:
        return dict(sorted(load_file(self._path(name)).items()))

    def source(self, name: str) -> str | None:
        """Of the entry of this name, if there is one that was made with our settings."""
        if not self._path(name).exists():
            return None
        _, source, settings = self._entry(self._path(name))
        return None if changed_settings(settings, self.settings) else source

    def entries(self) -> Iterator[tuple[str, str, dict[str, Any]]]:
        """Each entry's name, its source, and the settings that it was made with."""
        return map(self._entry, self.folder.glob("[!.]*.safetensors"))

    def _entry(self, path: Path) -> tuple[str, str, dict[str, Any]]:
        with safe_open(path, "np") as stored:
            record = stored.metadata()
        check_format(path, record, *self.form)
        return record["name"], record["source"], json.loads(record["settings"])

    def remove(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)


def check_settings(path: Path, used: dict[str, Any], settings: dict[str, Any]) -> None:
    """Refuse to add to results that were made otherwise."""
    if changes := describe_changes(used, settings):
        raise ValueError(
            f"{path} has results of other settings ({changes}): "
            "choose another output, or pass --overwrite"
        )
