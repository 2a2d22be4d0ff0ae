"""Finished images that are not in the feature file yet.

A kill can ruin an HDF5 or zip file that is being written. So each image first gets a small file of
its own, atomically, in `<output>.partial`. Processes share that folder, too.
"""

import hashlib
import json
import shutil
from pathlib import Path
from typing import Any

from safetensors import safe_open
from safetensors.numpy import load_file, save

from .._support.atomic import write_atomically
from ..checkpoints.tensors import check_format
from .formats import FORMAT, VERSION, Arrays


class Journal:
    def __init__(self, output: Path, settings: dict[str, Any]) -> None:
        self.folder, self.settings = output.with_name(output.name + ".partial"), settings

    def _path(self, name: str) -> Path:
        return self.folder / f"{hashlib.sha256(name.encode()).hexdigest()[:32]}.safetensors"

    def add(self, name: str, source: str, arrays: Arrays) -> None:
        record = {"name": name, "source": source, "settings": json.dumps(self.settings)}
        record |= {"format": FORMAT, "format_version": str(VERSION)}
        write_atomically(self._path(name), save({k: v.copy() for k, v in arrays.items()}, record))

    def read(self, name: str) -> Arrays:
        return dict(sorted(load_file(self._path(name)).items()))

    def entries(self) -> dict[str, tuple[str, dict[str, Any]]]:
        """By image name, the signature of its file and the settings that it was made with."""
        found = {}
        for path in self.folder.glob("[!.]*.safetensors"):
            with safe_open(path, "np") as stored:
                record = stored.metadata()
            check_format(path, record, FORMAT, VERSION)
            found[record["name"]] = record["source"], json.loads(record["settings"])
        return dict(sorted(found.items()))

    def remove(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
