"""The cameras of images that a database does not have yet: found first, and written later."""

import sqlite3
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Literal, NamedTuple, get_args

import numpy as np

from ..._support.extras import require
from ..._support.messages import argument
from ..match_files import Sizes, check_one_size
from .schema import CAMERA_SENSOR, COLMAP_3, columns, insert

if TYPE_CHECKING:
    from pycolmap import Camera, ImageReaderOptions, PosePrior

CameraMode = Literal["auto", "single", "per_folder", "per_image"]

LAST_MODEL_OF_COLMAP_3 = 11


@dataclass(frozen=True)
class Cameras:
    """The cameras of images that the database does not have yet, in COLMAP's terms."""

    mode: CameraMode = "auto"
    model: str | None = None
    params: Sequence[float] | None = None

    def reader_options(self) -> "ImageReaderOptions":
        pycolmap = require("pycolmap", "colmap")
        options = pycolmap.ImageReaderOptions()
        models = [name for name in pycolmap.CameraModelId.__members__ if name != "INVALID"]
        if self.mode not in get_args(CameraMode):
            raise ValueError(f"the camera mode must be one of {', '.join(get_args(CameraMode))}")
        options.camera_model = (self.model or options.camera_model).upper()
        if options.camera_model not in models:
            raise ValueError(f"the camera model is one of {', '.join(models)}, not {self.model}")
        if self.params is not None:
            camera = pycolmap.Camera(model=options.camera_model, width=1, height=1)
            names = camera.params_info
            if len(self.params) != len(names.split(",")) or not np.isfinite(self.params).all():
                raise ValueError(f"the model {options.camera_model} takes the numbers {names}")
            options.camera_params = ",".join(map(str, map(float, self.params)))
        return options

    @property
    def sharing(self) -> CameraMode:
        """Given parameters are those of one camera, unless the mode says otherwise."""
        return "single" if self.mode == "auto" and self.params is not None else self.mode


class NewImage(NamedTuple):
    name: str
    camera: "Camera"  # images that share a camera have the same `camera_id` here
    known_camera: int | None  # the database's number for it, if it has it already
    prior: "PosePrior | None"  # from EXIF


def read_camera(database: sqlite3.Connection, number: int) -> "Camera":
    pycolmap = require("pycolmap", "colmap")
    query = "SELECT model, width, height, params, prior_focal_length FROM cameras WHERE camera_id=?"
    model, width, height, params, known = database.execute(query, [number]).fetchone()
    camera = pycolmap.Camera(
        camera_id=number,  # without it, verification takes all cameras for one
        model=pycolmap.CameraModelId(model),
        width=width,
        height=height,
        params=np.frombuffer(params),
    )
    camera.has_prior_focal_length = bool(known)
    return camera


def find_cameras(
    database: sqlite3.Connection, new: Sizes, folder: Path, cameras: Cameras
) -> list[NewImage]:
    """Let COLMAP read the `new` images, and raise for all that would keep it from using them.

    It also reads one image of each camera that the database has, to tell which ones are the same.
    """
    query = (
        "SELECT MIN(name), camera_id, width, height "
        "FROM images JOIN cameras USING (camera_id) GROUP BY camera_id"
    )
    known = {name: (number, (w, h)) for name, number, w, h in database.execute(query)}
    if cameras.sharing == "single":
        only = {name: size for name, (_, size) in known.items()} if len(known) == 1 else {}
        check_one_size({**only, **new}, "all images are to share one camera")
    alike = [n for n, (_, size) in known.items() if size in new.values() and (folder / n).is_file()]
    found, priors = _import([*alike, *new], folder, cameras)
    numbers = {found[name].camera_id: known[name][0] for name in alike[::-1] if name in found}
    calibrated, images = _calibrated_cameras(database) if cameras == Cameras() else {}, []
    for name, size in new.items():
        if name not in found:
            raise ValueError(
                f"COLMAP cannot read {name}, or its size rules out the camera mode. It reads JPEG, "
                f"PNG and TIFF: convert the image, or choose another {argument('camera_mode')}"
            )
        camera = found[name]
        _check_camera(database, name, camera, size)
        number = numbers.get(camera.camera_id)
        if cameras.sharing == "single" and len(known) == 1:
            ((number, _),) = known.values()
        if not number and not camera.has_prior_focal_length:
            number = calibrated.get((camera.width, camera.height))
        if number and not _as_given(read_camera(database, number), camera, cameras):
            number = None
        if number and _is_in_a_rig(database, number):
            raise ValueError(f"{name}'s camera is part of a rig: add the image with COLMAP first")
        images.append(NewImage(name, camera, number, priors.get(name)))
    guessed = [x.name for x in images if not (x.known_camera or x.camera.has_prior_focal_length)]
    if calibrated and guessed:
        warnings.warn(
            f"{len(guessed)} new images, such as {guessed[0]}, fit no calibrated camera of the "
            f"database, so their focal length is a guess: give {argument('intrinsics')} or "
            f"{argument('camera_params')}",
            stacklevel=2,
        )
    return images


def _calibrated_cameras(database: sqlite3.Connection) -> dict[tuple[int, int], int | None]:
    """By size, the camera with a known focal length that images share. None if there are several.

    The camera of a single image says nothing of others, as among photographs from the Internet.
    """
    query = (
        "SELECT width, height, camera_id FROM images JOIN cameras USING (camera_id) "
        "WHERE prior_focal_length GROUP BY camera_id HAVING COUNT(*) > 1"
    )
    by_size: dict[tuple[int, int], int | None] = {}
    for width, height, number in database.execute(query):
        by_size[width, height] = None if (width, height) in by_size else number
    return by_size


def _import(
    names: list[str], folder: Path, cameras: Cameras
) -> tuple[dict[str, "Camera"], dict[str, "PosePrior"]]:
    """By name, the camera and the pose prior of each image that COLMAP can read."""
    pycolmap = require("pycolmap", "colmap")
    with TemporaryDirectory() as scratch:
        path = Path(scratch, "images.db")
        # After a sub-folder, COLMAP's own mode per_folder goes on with that folder's camera.
        mode = getattr(pycolmap.CameraMode, cameras.sharing.replace("folder", "image").upper())
        pycolmap.Database.open(path).close()
        pycolmap.import_images(path, folder, mode, names, cameras.reader_options())
        with pycolmap.Database.open(path) as imported:
            images = {image.image_id: image for image in imported.read_all_images()}
            priors = [p for p in imported.read_all_pose_priors() if np.isfinite(p.position).all()]
            found = {i.name: imported.read_camera(i.camera_id) for i in images.values()}
    if cameras.sharing == "per_folder":
        found = _by_folder(found)
    return found, {images[prior.corr_data_id.id].name: prior for prior in priors}


def _by_folder(cameras: dict[str, "Camera"]) -> dict[str, "Camera"]:
    """Give each image the camera of its folder's first one."""
    first: dict[str, Camera] = {}
    for name, camera in cameras.items():
        shared = first.setdefault(name.rpartition("/")[0], camera)
        if (camera.width, camera.height) != (shared.width, shared.height):
            raise ValueError(
                f"{name} has another size than its folder's camera: choose another "
                f"{argument('camera_mode')}"
            )
    return {name: first[name.rpartition("/")[0]] for name in cameras}


def _check_camera(
    database: sqlite3.Connection, name: str, camera: "Camera", size: tuple[int, ...] | None
) -> None:
    if size not in (None, (camera.width, camera.height)):
        raise ValueError(f"{name} has another size than the image that was detected on")
    if "FISHEYE" in camera.model_name and not camera.has_prior_focal_length:
        raise ValueError(
            f"COLMAP verifies no pair of {camera.model_name} cameras without a focal length, and "
            f"{name}'s EXIF has none: give {argument('camera_params')} as "
            f"{camera.params_info.replace(' ', '')}"
        )
    (version,) = database.execute("PRAGMA user_version").fetchone()
    is_ours = "camera1" in columns(database, "two_view_geometries")  # we stamp ours as 3.13's
    if version <= COLMAP_3 and not is_ours and int(camera.model) > LAST_MODEL_OF_COLMAP_3:
        raise ValueError(f"the database is COLMAP 3's, which has no model {camera.model_name}")


def _as_given(stored: "Camera", new: "Camera", cameras: Cameras) -> bool:
    """Whether a stored camera has the model and the parameters that the user gave, if any."""
    if cameras.model is None and cameras.params is None:
        return True
    if stored.model != new.model:
        return False
    return cameras.params is None or np.allclose(stored.params, new.params)


def _is_in_a_rig(database: sqlite3.Connection, camera: int) -> bool:
    query = "SELECT 1 FROM rig_sensors WHERE sensor_id = ? AND sensor_type = ?"
    has_rigs = columns(database, "rig_sensors")
    return bool(has_rigs and database.execute(query, [camera, CAMERA_SENSOR]).fetchone())


def add_images(database: sqlite3.Connection, images: Sequence[NewImage]) -> None:
    # The mapper wants a frame for every image, or for none.
    framed = bool(columns(database, "frames")) and bool(
        database.execute("SELECT 1 FROM frames").fetchone()
        or not database.execute("SELECT 1 FROM images").fetchone()
    )
    numbers: dict[int, int] = {}
    for name, camera, known, prior in images:
        if camera.camera_id not in numbers:
            numbers[camera.camera_id] = known or insert(
                database,
                "cameras",
                model=int(camera.model),
                width=camera.width,
                height=camera.height,
                params=np.asarray(camera.params, float).tobytes(),
                prior_focal_length=int(camera.has_prior_focal_length),
            )
        number = numbers[camera.camera_id]
        image = insert(database, "images", name=name, camera_id=number)
        if framed:
            _add_frame(database, image, number)
        if prior:
            _add_prior(database, image, number, prior)


def _add_frame(database: sqlite3.Connection, image: int, camera: int) -> None:
    query = "SELECT rig_id FROM rigs WHERE ref_sensor_id = ? AND ref_sensor_type = ?"
    if row := database.execute(query, [camera, CAMERA_SENSOR]).fetchone():
        rig = row[0]
    else:
        rig = insert(database, "rigs", ref_sensor_id=camera, ref_sensor_type=CAMERA_SENSOR)
    frame = insert(database, "frames", rig_id=rig)
    sensor = {"sensor_id": camera, "sensor_type": CAMERA_SENSOR}
    insert(database, "frame_data", frame_id=frame, data_id=image, **sensor)


def _add_prior(database: sqlite3.Connection, image: int, camera: int, prior: "PosePrior") -> None:
    """A GPS position, in the columns that this version has."""
    values: dict[str, object] = {
        "image_id": image,
        "corr_data_id": image,
        "corr_sensor_id": camera,
        "corr_sensor_type": CAMERA_SENSOR,
        "coordinate_system": int(prior.coordinate_system),
    }
    blobs = "position", "position_covariance", "gravity"
    values |= {name: np.asarray(getattr(prior, name), float).tobytes() for name in blobs}
    if present := columns(database, "pose_priors"):
        insert(database, "pose_priors", **{k: v for k, v in values.items() if k in present})
