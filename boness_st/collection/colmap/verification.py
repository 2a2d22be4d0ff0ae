"""COLMAP's own geometric verification, which gives its mappers the matrices that they expect."""

import sqlite3
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, NamedTuple

import torch
from numpy import ndarray

from ..._support.extras import require

if TYPE_CHECKING:
    from pycolmap import Camera, TwoViewGeometry

BATCH = 256
MAX_PLANE_SHARE = 0.99
"""A pair is planar if a homography has this share of its inliers. At COLMAP's 0.8, the global
mapper takes a wall's pose, of which there are two. At 1, it calibrates cameras on flat scenes."""
RANSAC = {"random_seed": 0, "min_num_trials": 10, "max_num_trials": 50}
"""The matches are inliers already."""
OPTIONS = {"max_H_inlier_ratio": MAX_PLANE_SHARE, "ransac": RANSAC}


class Image(NamedTuple):
    number: int
    camera: "Camera"
    keypoints: ndarray


class Pair(NamedTuple):
    first: Image  # the one with the lower number
    second: Image
    indices: ndarray


def verified_rows(pairs: Iterator[Pair]) -> Iterator[dict[str, object]]:
    """Rows for `two_view_geometries`.

    COLMAP writes them to a database of its own, so they hold all that its version estimates.
    """
    pycolmap = require("pycolmap", "colmap")
    options = pycolmap.TwoViewGeometryOptions(OPTIONS)

    def verify(pair: Pair) -> "TwoViewGeometry":
        both = *pair.first[1:], *pair.second[1:]
        return pycolmap.estimate_two_view_geometry(*both, pair.indices, options)

    while batch := list(islice(pairs, BATCH)):
        with TemporaryDirectory() as folder, ThreadPoolExecutor(torch.get_num_threads()) as pool:
            path = Path(folder, "verified.db")
            geometries = list(pool.map(verify, batch))
            try:
                with pycolmap.Database.open(path) as scratch:
                    for (first, second, _), geometry in zip(batch, geometries, strict=True):
                        scratch.write_two_view_geometry(first.number, second.number, geometry)
            except RuntimeError as error:
                raise OSError(
                    f"COLMAP cannot write to {folder}, as when the disk is full. Finished work is "
                    "kept: make room, and run this again"
                ) from error
            with closing(sqlite3.connect(path)) as written:
                written.row_factory = sqlite3.Row
                yield from map(dict, written.execute("SELECT * FROM two_view_geometries"))
