"""One pair's geometry, as a `.npz` file."""

import json
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

import numpy as np

from .._support.files import atomic_path
from ..matching import TwoViewGeometry
from .formats import RECORD, remedy

GEOMETRY_FORMAT = {"format": "boness-st-geometry", "format_version": 2}
"""Version 2 adds `confidence`, `points3d`, `intrinsics`, the sizes and the undistorted points."""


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
    raise FileExistsError(f"{path} holds something else: {remedy()}")
