"""A COLMAP database that is ready for the mapper."""

import errno
import json
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np

from .._support.atomic import check_room
from .._support.extras import require
from .formats import RECORD
from .match_files import Finished, Has, PairMatches, Readers, not_ours, parse_record

CameraMode = Literal["auto", "single", "per_folder", "per_image"]

TO_COLMAP = 0.5
"""COLMAP has the centre of the top-left pixel at (0.5, 0.5)."""
MAX_IMAGES = 2**31 - 1
"""A pair's key is its smaller image number times this, plus the larger."""
ROW_BYTES, LOG_BYTES, COPIES = 1024, 2**23, 3
"""Generous sizes of a row and of SQLite's log. After deleting, it copies the whole file twice."""


@dataclass(frozen=True)
class Cameras:
    """The cameras of images that the database does not have yet, in COLMAP's terms."""

    mode: CameraMode = "auto"
    model: str | None = None
    params: Sequence[float] | None = None

    def reader_options(self) -> Any:
        pycolmap = require("pycolmap", "colmap")
        options = pycolmap.ImageReaderOptions()
        models = [name for name in pycolmap.CameraModelId.__members__ if name != "INVALID"]
        if self.mode not in get_args(CameraMode):
            raise ValueError(f"the camera mode must be one of {', '.join(get_args(CameraMode))}")
        options.camera_model = (self.model or options.camera_model).upper()
        if options.camera_model not in models:
            raise ValueError(
                f"the camera model must be one of {', '.join(models)}, not {self.model}"
            )
        if self.params is not None:
            camera = pycolmap.Camera(model=options.camera_model, width=1, height=1)
            names = camera.params_info
            if len(self.params) != len(names.split(",")) or not np.isfinite(self.params).all():
                raise ValueError(
                    f"the camera model {options.camera_model} takes the numbers {names}"
                )
            options.camera_params = ",".join(map(str, map(float, self.params)))
        return options


class ColmapDatabase:
    """A new database, one of ours to add to, or one that COLMAP made, to fill."""

    def __init__(
        self, path: Path, images: Path | None, cameras: Cameras, keep_cameras: bool
    ) -> None:
        self.path, self.images, self.cameras, self.keep_cameras = (
            path,
            images,
            cameras,
            keep_cameras,
        )
        self.pycolmap, self.options = require("pycolmap", "colmap"), cameras.reader_options()
        self.settings = {"cameras": json.dumps(asdict(cameras), default=list)}

    @contextmanager
    def _existing(self) -> Iterator[sqlite3.Connection]:
        """The database as it stands. pycolmap would write to it on opening."""
        with closing(sqlite3.connect(self.path)) as existing:
            try:
                existing.execute("SELECT name FROM images LIMIT 1")
            except sqlite3.DatabaseError:
                raise not_ours(self.path) from None
            yield existing

    def _record(self, existing: sqlite3.Connection) -> dict[str, Any] | None:
        if not existing.execute("SELECT 1 FROM sqlite_master WHERE name = ?", [RECORD]).fetchone():
            return None
        return parse_record(self.path, existing.execute(f"SELECT * FROM {RECORD}").fetchone()[0])

    def check(self, readers: Readers, *, fresh: bool) -> None:
        """Raise now what would otherwise be found after all the matching."""
        new = list(readers)
        if self.path.exists() and (self.keep_cameras or not fresh):
            with self._existing() as existing:
                known = {name for (name,) in existing.execute("SELECT name FROM images")}
                new = [name for name in new if name not in known]
                if not new and self.cameras != Cameras() and (fresh or not self._record(existing)):
                    raise ValueError(f"{self.path} has its cameras already: pass no camera options")
                if not fresh:
                    self._check_keypoints(existing, readers)
        if new and self.images is None:
            raise ValueError(
                "COLMAP reads the cameras from the images: give their folder as --images"
            )
        for name in new:
            if self.images and not (self.images / name).is_file():
                raise FileNotFoundError(
                    f"{name} is not in {self.images}: give the folder that was detected on"
                )

    def _check_keypoints(self, existing: sqlite3.Connection, readers: Readers) -> None:
        query = "SELECT name, rows, data FROM images JOIN keypoints USING (image_id) WHERE rows > 0"
        for name, rows, content in existing.execute(query):
            stored = np.frombuffer(content, np.float32).reshape(rows, -1)[:, :2]
            if name in readers and not np.array_equal(stored, _keypoints(readers[name](name))):
                raise FileExistsError(
                    f"{self.path} has other keypoints for {name}. To replace its features and "
                    "matches, pass --overwrite --keep-cameras; or choose another output"
                )

    @contextmanager
    def done_before(self) -> Iterator[tuple[dict[str, Any] | None, Has]]:
        """The existing database's record, and whether it has a pair."""
        with self._existing() as existing:
            numbers = dict(existing.execute("SELECT name, image_id FROM images"))

            def has(first: str, second: str) -> bool:
                low, high = sorted(numbers.get(name, -1) for name in (first, second))
                query = "SELECT 1 FROM two_view_geometries WHERE pair_id = ?"
                return bool(existing.execute(query, [low * MAX_IMAGES + high]).fetchone())

            yield self._record(existing), has

    def write(
        self, draft: Path, new: Finished, record: str, readers: Readers, *, fresh: bool
    ) -> None:
        # COLMAP aborts the process if the disk fills up under it.
        size = self.path.stat().st_size if self.path.exists() else 0
        size += sum(read(name)["keypoints"].size * 4 + ROW_BYTES for name, read in readers.items())
        size += sum(2 * (pair.indices.size * 4 + ROW_BYTES) for pair in new())
        check_room(draft.parent, COPIES * size + LOG_BYTES)
        try:
            with closing(sqlite3.connect(draft)) as copy:
                if self.path.exists() and (self.keep_cameras or not fresh):
                    with self._existing() as existing:
                        existing.backup(copy)
                with copy:
                    copy.execute(f"DROP TABLE IF EXISTS {RECORD}")
                    copy.execute(f"CREATE TABLE {RECORD} AS SELECT ? AS record", [record])
            self._import_images(draft, list(readers))
            with self.pycolmap.Database.open(draft) as database:
                self._fill(database, new(), readers, fresh=fresh)
            with closing(sqlite3.connect(draft)) as written:  # on closing, a full disk goes unsaid
                written.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        except (sqlite3.OperationalError, RuntimeError) as error:
            if "disk" not in str(error):  # SQLite says "disk is full", or "disk I/O error"
                raise
            raise OSError(errno.ENOSPC, str(error)) from None
        finally:
            for suffix in ("-wal", "-shm", "-journal"):
                Path(f"{draft}{suffix}").unlink(missing_ok=True)

    def _import_images(self, draft: Path, names: list[str]) -> None:
        with self.pycolmap.Database.open(draft) as database:
            new = [name for name in names if not database.exists_image(name)]
            cameras = database.read_all_cameras()
        if new:
            if self.cameras.mode == "single" and len(cameras) == 1:
                self.options.existing_camera_id = cameras[0].camera_id
            mode = getattr(self.pycolmap.CameraMode, self.cameras.mode.upper())
            self.pycolmap.import_images(draft, self.images, mode, new, self.options)

    def _fill(
        self, database: Any, new: Iterable[PairMatches], readers: Readers, *, fresh: bool
    ) -> None:
        for table in (
            ("keypoints", "descriptors", "matches", "two_view_geometries") if fresh else ()
        ):
            getattr(database, f"clear_{table}")()
        numbers = {image.name: image.image_id for image in database.read_all_images()}
        cameras = {}
        for name, read in readers.items():
            if name not in numbers:
                raise ValueError(
                    f"COLMAP cannot read {name}, or its size rules out the camera mode"
                )
            features, number = read(name), numbers[name]
            cameras[name] = camera = database.read_camera(database.read_image(number).camera_id)
            if tuple(features["image_size"]) != (camera.width, camera.height):
                raise ValueError(f"{name} has another size than the image that was detected on")
            write = (
                database.update_keypoints
                if database.exists_keypoints(number)
                else database.write_keypoints
            )
            write(number, _keypoints(features))
        options = self.pycolmap.TwoViewGeometryOptions()
        options.ransac.random_seed = 0
        for pair in new:
            both, indices = (
                (numbers[pair.first], numbers[pair.second]),
                pair.indices.astype(np.uint32),
            )
            if both[0] == both[1] or database.exists_two_view_geometry(*both):
                continue
            first, second = (
                (cameras[name], database.read_keypoints(numbers[name])[:, :2]) for name in pair[:2]
            )
            # The mapper wants COLMAP's own verification, which knows each camera's distortion.
            verified = self.pycolmap.estimate_two_view_geometry(*first, *second, indices, options)
            if database.exists_matches(*both):  # as COLMAP leaves them if it did not verify
                database.delete_matches(*both)
            database.write_matches(*both, indices)
            database.write_two_view_geometry(*both, verified)


def _keypoints(features: dict[str, np.ndarray]) -> np.ndarray:
    return features["keypoints"].astype(np.float32) + TO_COLMAP
