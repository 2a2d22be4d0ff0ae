"""COLMAP's incremental mapper, on a copy of our database: it changes the file that it opens."""

import shutil
import sqlite3
from collections import defaultdict
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch

from ..._support.extras import require
from ..._support.messages import progress_bar
from .schema import MAX_IMAGES, PAIRS, columns

if TYPE_CHECKING:
    from pycolmap import Reconstruction

FIRST_PAIR = {"init_min_tri_angle": 4, "init_max_forward_motion": 1}
"""COLMAP's defaults of 16° and 0.95 leave a room or a drive without a good first pair."""
TIERS = 0.4, 0
"""The mapper begins with the pairs of the first confidence, and takes more only for lost images."""
MAX_ZOOM, MAX_ZOOMED_SHARE = 0.05, 0.15
"""Images share no camera if this share of their pairs differs by that much in log focal length."""
MIN_COMMON_SHARE = 0.25
"""A size is common if this share of the images has it."""


class VerifiedPair(NamedTuple):
    images: tuple[int, int]
    confidence: float
    zoom: float


def verified_pairs(database: sqlite3.Connection) -> dict[int, VerifiedPair]:
    """By their keys. Those from before format 3 were stored only if they were trusted."""
    has_table = columns(database, PAIRS)
    rows = database.execute(f"SELECT pair_id, confidence, zoom FROM {PAIRS}") if has_table else ()
    ours = {key: values for key, *values in rows}
    keys = database.execute("SELECT pair_id FROM two_view_geometries WHERE rows > 0")
    return {key: VerifiedPair(divmod(key, MAX_IMAGES), *ours.get(key, (1, 0))) for (key,) in keys}


def run_mapper(
    database: Path, images: Path, *, share_cameras: bool, refine_cameras: bool
) -> "Reconstruction | None":
    """The largest model, if there is any."""
    model = None
    for confidence in TIERS:
        with TemporaryDirectory(dir=database.parent, prefix=".mapper") as folder:
            copy = Path(shutil.copy(database, folder))
            with closing(sqlite3.connect(copy)) as opened, opened:
                pairs = verified_pairs(opened)
                if share_cameras:
                    _share_cameras(opened, list(pairs.values()))
                doubted = [[key] for key, pair in pairs.items() if pair.confidence < confidence]
                opened.executemany("DELETE FROM two_view_geometries WHERE pair_id = ?", doubted)
            linked = {image for pair in pairs.values() for image in pair.images}
            model = _map(copy, images, model, len(linked), refine_cameras)
        if not doubted or (model and model.num_reg_images() == len(linked)):
            break
    return model


def _map(
    database: Path, images: Path, start: "Reconstruction | None", total: int, refine_cameras: bool
) -> "Reconstruction | None":
    pycolmap, folder = require("pycolmap", "colmap"), database.parent
    options = pycolmap.IncrementalPipelineOptions(
        random_seed=0, num_threads=torch.get_num_threads(), extract_colors=False, min_model_size=3
    )
    options.mapper.mergedict(FIRST_PAIR)
    options.ba_refine_focal_length = options.ba_refine_extra_params = refine_cameras
    if start:
        start.write(folder)
    with progress_bar(None, "mapper", total=total, unit="image") as bar:
        steps = {
            "initial_image_pair_callback": lambda: bar.update(2),
            "next_image_callback": bar.update,
        }
        models = pycolmap.incremental_mapping(
            database, images, folder / "models", options, folder if start else "", **steps
        )
    found = [*models.values(), *([start] if start else [])]
    return max(found, key=lambda model: model.num_reg_images(), default=None)


def _share_cameras(database: sqlite3.Connection, pairs: list[VerifiedPair]) -> None:
    """Give one camera to images of one size and EXIF, unless their pairs show several lenses."""
    query = (
        "SELECT image_id, camera_id, prior_focal_length, model, width, height, params "
        "FROM images JOIN cameras USING (camera_id)"
    )
    alike: dict[tuple[object, ...], dict[int, int]] = defaultdict(dict)
    for image, camera, *description in database.execute(query):
        alike[tuple(description)][image] = camera
    total = sum(map(len, alike.values()))
    for (has_exif, *_), cameras in alike.items():
        is_common = len(cameras) >= MIN_COMMON_SHARE * total
        if has_exif or (is_common and not _is_zoomed(set(cameras), pairs)):
            rows = [(min(cameras.values()), image) for image in cameras]
            database.executemany("UPDATE images SET camera_id = ? WHERE image_id = ?", rows)
    database.execute("DELETE FROM cameras WHERE camera_id NOT IN (SELECT camera_id FROM images)")
    for table in ("frame_data", "frames", "rigs"):  # the mapper makes them anew
        if columns(database, table):
            database.execute(f"DELETE FROM {table}")


def _is_zoomed(images: set[int], pairs: list[VerifiedPair]) -> bool:
    zooms = [x.zoom for x in pairs if images.issuperset(x.images) and x.confidence >= TIERS[0]]
    return bool(zooms and (np.abs(zooms) > MAX_ZOOM).mean() > MAX_ZOOMED_SHARE)
