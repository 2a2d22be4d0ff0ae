"""A database's verified pairs, and whether a model agrees with them."""

import sqlite3
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy import ndarray

from ...geometry.projective import cross_matrix, signed_sampson_errors
from ...matching.doubts import MIN_CONFIDENCE
from .schema import MAX_IMAGES, PAIRS, columns

if TYPE_CHECKING:
    from pycolmap import Reconstruction

MAX_ERROR = 1
"""A model contradicts a pair if its matches have a larger median Sampson error, in pixels."""


class CameraLimits(NamedTuple):
    """COLMAP takes a camera beyond these for bogus. The ratios are to an image's longer side."""

    min_focal_length_ratio: float = 0.1
    max_focal_length_ratio: float = 10
    max_extra_param: float = 10  # COLMAP's 1 refuses a long lens that bends by 2%


ESTIMATED, GIVEN = CameraLimits(), CameraLimits(1e-6, 1e6, 1e6)


class VerifiedPair(NamedTuple):
    images: tuple[int, int]
    confidence: float
    zoom: float

    @property
    def is_trusted(self) -> bool:
        return self.confidence >= MIN_CONFIDENCE


def verified_pairs(database: sqlite3.Connection) -> dict[int, VerifiedPair]:
    """By their keys. Those from before format 3 count as trusted."""
    has_table = columns(database, PAIRS)
    rows = database.execute(f"SELECT pair_id, confidence, zoom FROM {PAIRS}") if has_table else ()
    ours = {key: values for key, *values in rows}
    keys = database.execute("SELECT pair_id FROM two_view_geometries WHERE rows > 0")
    return {key: VerifiedPair(divmod(key, MAX_IMAGES), *ours.get(key, (1, 0))) for (key,) in keys}


def contradicted(
    model: "Reconstruction",
    database: sqlite3.Connection,
    pixel: float,
    limits: CameraLimits = ESTIMATED,
) -> float:
    """The share of the trusted pairs within a model that it misses, or fits by bogus cameras."""

    @lru_cache(256)
    def rays(number: int) -> ndarray:
        image = model.image(number)
        points = np.array([point.xy for point in image.points2D])
        return model.camera(image.camera_id).cam_from_img(points)

    pairs, registered, misses = verified_pairs(database), set(model.reg_image_ids()), []
    for key, data in database.execute(
        "SELECT pair_id, data FROM two_view_geometries WHERE rows > 0"
    ):
        if not (pairs[key].is_trusted and registered.issuperset(pairs[key].images)):
            continue
        first, second = map(model.image, pairs[key].images)
        rows, others = np.frombuffer(data, np.uint32).reshape(-1, 2).T
        motion = second.cam_from_world() * first.cam_from_world().inverse()
        essential = cross_matrix(motion.translation) @ motion.rotation.matrix()
        errors = signed_sampson_errors(
            essential, rays(first.image_id)[rows], rays(second.image_id)[others]
        )
        cameras = model.camera(first.camera_id), model.camera(second.camera_id)
        limit = cameras[0].cam_from_img_threshold(MAX_ERROR * pixel)
        is_bogus = any(camera.has_bogus_params(*limits) for camera in cameras)
        misses.append(is_bogus or (np.abs(errors) <= limit).mean() < 0.5)
    return float(np.mean(misses or 0))
