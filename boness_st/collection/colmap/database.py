"""A COLMAP database that is ready for the mapper, with COLMAP's own geometric verification."""

import errno
import json
import sqlite3
import warnings
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict
from functools import lru_cache
from pathlib import Path

import numpy as np

from ..._support.messages import argument
from ...features.descriptors.base import KEYPOINT_SIZE
from ..formats import RECORD, not_ours
from ..match_files import NamePair, PairMatches, Readers, Record, Sizes
from . import schema
from .cameras import Cameras, NewImage, add_images, find_cameras, read_camera
from .schema import MAX_IMAGES, PAIRS, PAIRS_COLUMNS, insert
from .verification import Image, Pair, verified_rows

TO_COLMAP = 0.5
"""COLMAP has the centre of the top-left pixel at (0.5, 0.5)."""
CACHED_IMAGES = 64


class ColmapDatabase:
    """A new database, one of ours to add to, or one that COLMAP made, whose version stays."""

    def __init__(
        self, path: Path, images: Path | None, cameras: Cameras, keep_cameras: bool
    ) -> None:
        # SQLite keeps its logs beside a link's target.
        self.path = path.resolve() if path.is_symlink() else path
        self.images, self.cameras, self.keep_cameras = images, cameras, keep_cameras
        self.settings = {"cameras": json.dumps(asdict(cameras), default=list)}
        self._new: list[NewImage] = []
        cameras.reader_options()  # checks them

    @contextmanager
    def _existing(self) -> Iterator[sqlite3.Connection]:
        with closing(sqlite3.connect(self.path)) as existing:
            try:
                existing.execute("SELECT name FROM images LIMIT 1")
            except sqlite3.DatabaseError:
                raise not_ours(self.path) from None
            yield existing

    def _builds_on_existing(self, fresh: bool) -> bool:
        return self.path.exists() and (self.keep_cameras or not fresh)

    def _record(self, existing: sqlite3.Connection) -> Record | None:
        if not schema.columns(existing, RECORD):
            return None
        return Record.parse(self.path, existing.execute(f"SELECT * FROM {RECORD}").fetchone()[0])

    def check(self, readers: Readers, sizes: Sizes, *, fresh: bool) -> None:
        """Find the new images' cameras, and raise what would otherwise follow all the matching."""
        schema.check_closed(self.path)
        if not self._builds_on_existing(fresh):
            with closing(sqlite3.connect(":memory:")) as empty:
                schema.create_tables(empty)
                self._find_cameras(empty, sizes)
            return
        with self._existing() as existing:
            schema.check_tables(existing, self.path)
            query = "SELECT name, width, height FROM images JOIN cameras USING (camera_id)"
            known = {name: (width, height) for name, width, height in existing.execute(query)}
            for name in known.keys() & sizes:
                if sizes[name] not in (None, known[name]):
                    raise ValueError(f"{name} has another size in {self.path} than in its features")
            if not fresh:
                self._check_keypoints(existing, readers)
            new = {name: size for name, size in sizes.items() if name not in known}
            if self.cameras != Cameras():
                self._check_camera_options(None if fresh else self._record(existing), bool(new))
            self._find_cameras(existing, new)

    def _check_camera_options(self, record: Record | None, any_new: bool) -> None:
        if not record and not any_new:
            raise ValueError(f"{self.path} has its cameras already: pass no camera options")
        if record and record.settings.get("cameras") != self.settings["cameras"]:
            message = f"the images in {self.path} keep their cameras: the options are for new ones"
            warnings.warn(message, stacklevel=2)

    def _find_cameras(self, database: sqlite3.Connection, new: Sizes) -> None:
        if not new:
            return
        if self.images is None:
            raise ValueError(
                f"COLMAP reads cameras from the images: give their folder as {argument('images')}"
            )
        for name in new:
            if not (self.images / name).is_file():
                message = f"{name} is not in {self.images}: give the folder that was detected on"
                raise FileNotFoundError(message)
        self._new = find_cameras(database, dict(sorted(new.items())), self.images, self.cameras)

    def _check_keypoints(self, existing: sqlite3.Connection, readers: Readers) -> None:
        query = "SELECT name, rows, data FROM images JOIN keypoints USING (image_id) WHERE rows > 0"
        for name, rows, content in existing.execute(query):
            stored = np.frombuffer(content, np.float32).reshape(rows, -1)[:, :2]
            if name in readers and not np.array_equal(stored, _keypoints(readers[name](name))):
                raise FileExistsError(
                    f"{self.path} has other keypoints for {name}. To replace its features and "
                    f"matches, pass {argument('overwrite', True)} and "
                    f"{argument('keep_cameras', True)}; or choose another output"
                )

    def record(self) -> Record | None:
        """That of the existing database; None if COLMAP made it."""
        with self._existing() as existing:
            return self._record(existing)

    def missing(self, pairs: Iterable[NamePair]) -> Iterator[NamePair]:
        """The pairs that the existing database lacks."""
        with self._existing() as existing:
            numbers = dict(existing.execute("SELECT name, image_id FROM images"))
            for pair in pairs:
                low, high = sorted(numbers.get(name, -1) for name in pair)
                if not _has_pair(existing, low * MAX_IMAGES + high):
                    yield pair

    def verified(self, names: Iterable[str]) -> Iterator[tuple[str, str]]:
        """The pairs that COLMAP's verification accepted."""
        with self._existing() as existing:
            by_number = dict(existing.execute("SELECT image_id, name FROM images"))
            query = "SELECT pair_id FROM two_view_geometries WHERE rows > 0"
            for (key,) in existing.execute(query):
                yield by_number.get(key // MAX_IMAGES, ""), by_number.get(key % MAX_IMAGES, "")

    def write(
        self, draft: Path, new: Iterable[PairMatches], record: str, readers: Readers, *, fresh: bool
    ) -> None:
        schema.remove_logs(draft)  # a killed run's
        try:
            with closing(sqlite3.connect(draft)) as database:
                if self._builds_on_existing(fresh):
                    with self._existing() as existing:
                        existing.backup(database)
                else:
                    schema.create_tables(database)
                with database:
                    database.execute(f"DROP TABLE IF EXISTS {RECORD}")
                    database.execute(f"CREATE TABLE {RECORD} AS SELECT ? AS record", [record])
                    self._fill(database, new, readers, fresh=fresh)
                database.execute("PRAGMA wal_checkpoint(TRUNCATE)")  # closing would hide an error
        except sqlite3.OperationalError as error:
            if "disk" not in str(error):  # SQLite says "disk is full", or "disk I/O error"
                raise
            raise OSError(errno.ENOSPC, str(error)) from None
        finally:
            schema.remove_logs(draft)
        schema.check_closed(self.path)
        schema.remove_logs(self.path)

    def _fill(
        self,
        database: sqlite3.Connection,
        new: Iterable[PairMatches],
        readers: Readers,
        *,
        fresh: bool,
    ) -> None:
        database.execute(f"CREATE TABLE IF NOT EXISTS {PAIRS} ({PAIRS_COLUMNS})")
        if fresh:
            for table in ("keypoints", "descriptors", "matches", "two_view_geometries", PAIRS):
                database.execute(f"DELETE FROM {table}")
        known = {name for (name,) in database.execute("SELECT name FROM images")}
        add_images(database, [image for image in self._new if image.name not in known])
        rows = database.execute("SELECT name, image_id, camera_id FROM images")
        images = {name: ids for name, *ids in rows}
        for name, read in readers.items():
            insert(database, "keypoints", image_id=images[name][0], **_matrix(_frames(read(name))))

        @lru_cache(CACHED_IMAGES)
        def image(name: str) -> Image:
            number, camera = images[name]
            return Image(number, read_camera(database, camera), _keypoints(readers[name](name)))

        def missing() -> Iterator[Pair]:
            seen = set()  # with a map, a pair can come in both orders
            for pair in new:
                order = slice(None, None, -1 if images[pair.first] > images[pair.second] else 1)
                first, second = map(image, [pair.first, pair.second][order])
                key = first.number * MAX_IMAGES + second.number
                if not (pair.first == pair.second or key in seen or _has_pair(database, key)):
                    seen.add(key)
                    indices = pair.indices[:, order].astype(np.uint32)
                    insert(database, "matches", pair_id=key, **_matrix(indices))
                    insert(database, PAIRS, pair_id=key, confidence=pair.confidence, zoom=pair.zoom)
                    yield Pair(first, second, indices)

        present = schema.columns(database, "two_view_geometries")
        for row in verified_rows(missing()):
            insert(database, "two_view_geometries", **{k: row[k] for k in present & row.keys()})


def _has_pair(database: sqlite3.Connection, key: int) -> bool:
    query = "SELECT 1 FROM two_view_geometries WHERE pair_id = ?"
    return bool(database.execute(query, [key]).fetchone())


def _matrix(values: np.ndarray) -> dict[str, object]:
    return {"rows": len(values), "cols": values.shape[1], "data": values.tobytes()}


def _keypoints(features: dict[str, np.ndarray]) -> np.ndarray:
    return features["keypoints"].astype(np.float32) + TO_COLMAP


def _frames(features: dict[str, np.ndarray]) -> np.ndarray:
    """Keypoints, with any scales and angles as COLMAP's affine shape, in SIFT's scale."""
    if "angles" not in features:
        return _keypoints(features)
    x_axis = KEYPOINT_SIZE * features["scales"] * np.exp(1j * features["angles"])
    shape = x_axis.real, -x_axis.imag, x_axis.imag, x_axis.real
    return np.column_stack([_keypoints(features), *shape]).astype(np.float32)
