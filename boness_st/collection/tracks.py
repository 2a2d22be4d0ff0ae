"""Refine a model's observations by patch alignment, and the model by those."""

from collections import defaultdict
from typing import TYPE_CHECKING

import numpy as np
from numpy import ndarray

from .._support.extras import require
from .._support.messages import progress_bar
from ..geometry.projective import resizing, transfer
from ..matching.alignment import align, borrowed_affines
from ..matching.filter import local_affines
from ..matching.matches import MIN_SUPPORT
from .colmap.database import TO_COLMAP
from .pixels import Pixels

if TYPE_CHECKING:
    from pycolmap import Reconstruction

CAUCHY_SCALE = 0.3
"""Of the robust loss, in pixels of the size that was detected on."""


def align_tracks(model: "Reconstruction", pixels: Pixels) -> None:
    """Move each observation to where its patch agrees best with its track's most central view."""
    keypoints = {
        number: np.array([point.xy for point in model.image(number).points2D]) - TO_COLMAP
        for number in model.reg_image_ids()
    }

    def working_copy(number: int) -> tuple[ndarray, ndarray]:
        image = model.image(number)
        gray, camera = pixels.gray(image.name), model.camera(image.camera_id)
        return gray, resizing((camera.width, camera.height), gray.shape[::-1])

    for (leader, other), indices in progress_bar(sorted(_led_by(model).items()), "tracks"):
        (gray0, to_copy0), (gray1, to_copy1) = working_copy(leader), working_copy(other)
        rows, columns = np.transpose(indices)
        points0 = transfer(to_copy0, keypoints[leader][rows])
        points1 = transfer(to_copy1, keypoints[other][columns])
        support, affines = local_affines(points0, points1)
        if not (support >= MIN_SUPPORT).any():
            continue
        affines = borrowed_affines(points0, affines, support >= MIN_SUPPORT)
        found = align(gray0, gray1, points0, points1, affines)
        moved = transfer(np.linalg.inv(to_copy1), found.points[found.aligned]) + TO_COLMAP
        image = model.image(other)
        for column, position in zip(columns[found.aligned].tolist(), moved, strict=True):
            image.point2D(column).xy = position


def _led_by(model: "Reconstruction") -> dict[tuple[int, int], list[tuple[int, int]]]:
    """For pairs of images, the keypoints of the tracks whose most central view is the first."""
    centres = {number: model.image(number).projection_center() for number in model.reg_image_ids()}
    shared = defaultdict(list)
    for point in model.points3D.values():
        track = [(element.image_id, element.point2D_idx) for element in point.track.elements]
        rays = np.array([centres[image] for image, _ in track]) - point.xyz
        rays /= np.sqrt((rays**2).sum(1, keepdims=True))
        leader, row = track[np.argmax(rays @ rays.sum(0))]
        for image, column in track:
            if image != leader:
                shared[leader, image].append((row, column))
    return shared


def adjust(model: "Reconstruction", pixel: float, *, refine_cameras: bool) -> None:
    """A last bundle adjustment with a robust loss. The mapper's own trusts every observation."""
    pycolmap = require("pycolmap", "colmap")
    options = pycolmap.BundleAdjustmentOptions(
        refine_focal_length=refine_cameras, refine_extra_params=refine_cameras, print_summary=False
    )
    options.ceres.loss_function_type = pycolmap.LossFunctionType.CAUCHY
    options.ceres.loss_function_scale = CAUCHY_SCALE * pixel
    # This is `pycolmap.bundle_adjustment`, which would also switch COLMAP's log back on.
    pycolmap.ObservationManager(model).filter_observations_with_negative_depth()
    config = pycolmap.BundleAdjustmentConfig()
    for number in model.reg_image_ids():
        config.add_image(number)
    config.fix_gauge(pycolmap.BundleAdjustmentGauge.TWO_CAMS_FROM_WORLD)
    pycolmap.create_default_bundle_adjuster(options, config, model).solve()
    model.update_point_3d_errors()
