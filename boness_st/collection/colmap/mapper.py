"""COLMAP's incremental mapper, on a copy of our database: it changes the file that it opens."""

import shutil
import sqlite3
from collections import defaultdict
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch

from ..._support.extras import require
from ..._support.messages import progress_bar
from .schema import columns
from .verified import ESTIMATED, GIVEN, VerifiedPair, contradicted, verified_pairs

if TYPE_CHECKING:
    from pycolmap import Reconstruction

FIRST_PAIR = {"init_min_tri_angle": 4, "init_max_forward_motion": 1}
"""COLMAP's defaults of 16° and 0.95 leave a room or a drive without a good first pair."""
QUICK_ADJUSTMENTS = {
    "ba_global_frames_ratio": 1.4,
    "ba_global_points_ratio": 1.4,
    "ba_global_max_refinements": 2,
    "ba_global_max_num_iterations": 20,
    "ba_local_max_refinements": 1,
    "ba_local_max_num_iterations": 10,
}
"""The mapper only has to come close: our own adjustment follows it."""
TIERS = 0.4, 0
"""The mapper begins with the pairs of the first confidence, and takes more only for lost images."""
MAX_CONTRADICTED = 0.1
"""A model that contradicts more of its trusted pairs is bent. Right ones contradict none."""
RESTARTS = 2
MAX_ZOOM, MAX_ZOOMED_SHARE = 0.05, 0.15
"""Images share no camera if this share of their pairs differs by that much in log focal length."""
MIN_COMMON_SHARE = 0.25
"""A size is common if this share of the images has it."""


class Mapping(NamedTuple):
    model: "Reconstruction | None"
    contradicted: float  # the share of its trusted pairs that the model contradicts

    @property
    def is_bent(self) -> bool:
        return self.contradicted > MAX_CONTRADICTED

    @property
    def rank(self) -> tuple[float, int]:
        """Any sound model ranks above a bent one; and of sound ones, the largest."""
        if self.model is None:
            return -2, 0
        return -self.contradicted if self.is_bent else 0, self.model.num_reg_images()


def run_mapper(
    database: Path, images: Path, pixel: float, *, share_cameras: bool, refine_cameras: bool
) -> Mapping:
    """The largest model. If that is bent, the mapper starts again from a more confident pair.

    Args:
        pixel: the side of the pixels that were detected on, in the images' own.
    """
    with closing(sqlite3.connect(database)) as opened:
        pairs = sorted(verified_pairs(opened).values(), key=lambda pair: -pair.confidence)
        mappings, limits = [], ESTIMATED if refine_cameras else GIVEN
        for first_pair in (None, *(pair.images for pair in pairs[:RESTARTS])):
            model = _map_in_tiers(database, images, first_pair, share_cameras, refine_cameras)
            share = contradicted(model, opened, pixel, limits) if model else 0
            mappings.append(Mapping(model, share))
            if not mappings[0].is_bent or (model and not mappings[-1].is_bent):
                break
    return max(mappings, key=lambda mapping: mapping.rank)


def _map_in_tiers(
    database: Path,
    images: Path,
    first_pair: tuple[int, int] | None,
    share_cameras: bool,
    refine_cameras: bool,
) -> "Reconstruction | None":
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
            options = _options(None if model else first_pair, refine_cameras)
            model = _map(copy, images, model, len(linked), options)
        if not doubted or (model and model.num_reg_images() == len(linked)):
            break
    return model


def _options(first_pair: tuple[int, int] | None, refine_cameras: bool) -> Any:
    options = require("pycolmap", "colmap").IncrementalPipelineOptions(
        random_seed=0, num_threads=torch.get_num_threads(), extract_colors=False, min_model_size=3
    )
    options.mergedict(QUICK_ADJUSTMENTS | {"mapper": FIRST_PAIR})
    options.ba_refine_focal_length = options.ba_refine_extra_params = refine_cameras
    options.mergedict((ESTIMATED if refine_cameras else GIVEN)._asdict())
    if first_pair:
        options.init_image_id1, options.init_image_id2 = first_pair
    return options


def _map(
    database: Path, images: Path, start: "Reconstruction | None", total: int, options: Any
) -> "Reconstruction | None":
    pycolmap, folder = require("pycolmap", "colmap"), database.parent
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
