"""COLMAP: a database that is ready for the mapper."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Literal

import numpy as np

from .._support.extras import require
from .hloc import PairMatches

CameraMode = Literal["auto", "single", "per_folder", "per_image"]


def write_database(
    path: Path,
    images: Path,
    names: Sequence[str],
    read: Callable[[str], dict[str, np.ndarray]],
    matches: Iterable[PairMatches],
    camera_mode: CameraMode = "auto",
) -> None:
    """Import the images, write their keypoints and matches, and verify those.

    `read(name)` gives `keypoints` and `image_size` in the stored pixel frame.
    """
    pycolmap = require("pycolmap", "colmap")
    for name in names:
        if not (images / name).is_file():
            raise FileNotFoundError(
                f"{name} is not in {images}: give the folder that was detected on"
            )
    pycolmap.Database.open(path).close()
    pycolmap.import_images(path, images, getattr(pycolmap.CameraMode, camera_mode.upper()), names)
    with pycolmap.Database.open(path) as database:
        imported = {image.name: image for image in database.read_all_images()}
        for name in names:
            if name not in imported:
                raise ValueError(
                    f"COLMAP cannot read {name}, or its size rules out camera mode {camera_mode}"
                )
            features, camera = read(name), database.read_camera(imported[name].camera_id)
            if tuple(features["image_size"]) != (camera.width, camera.height):
                raise ValueError(
                    f"{images / name} has another size than the image that was detected on"
                )
            # COLMAP has the centre of the top-left pixel at (0.5, 0.5).
            database.write_keypoints(
                imported[name].image_id, features["keypoints"].astype(np.float32) + 0.5
            )
        for pair in matches:
            ids = imported[pair.first].image_id, imported[pair.second].image_id
            database.write_matches(*ids, pair.indices.astype(np.uint32))
    # Unlike verify_matches, this needs no pair file, so names may hold spaces.
    pycolmap.geometric_verification(path)
