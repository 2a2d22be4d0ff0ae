"""One pair's matches and geometry, as a `.npz` file."""

import json
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

import numpy as np

from .._support.atomic import atomic_path
from ..geometry.result import TwoViewGeometry
from .formats import RECORD

FORMAT = "boness-st-geometry"
VERSION = 1


def save_geometry(geometry: TwoViewGeometry, path: Path) -> None:
    """Each field that is not None, under its name. `np.load` reads it without pickles."""
    arrays = {
        name: np.asarray(value) for name, value in asdict(geometry).items() if value is not None
    }
    arrays[RECORD] = np.array(json.dumps({"format": FORMAT, "format_version": VERSION}))
    with atomic_path(path) as draft, draft.open("wb") as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]


def check_replaceable(path: Path) -> None:
    """Raise unless an existing file is an earlier result of `save_geometry`."""
    with suppress(Exception), np.load(path) as file:  # a foreign file can raise anything
        if json.loads(str(file[RECORD]))["format"] == FORMAT:
            return
    raise FileExistsError(
        f"{path} holds something else: choose another output, or pass --overwrite"
    )
