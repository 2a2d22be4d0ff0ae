"""The tables that we read and write, and SQLite's side of a database."""

import sqlite3
from contextlib import closing
from pathlib import Path

MAX_IMAGES = 2**31 - 1
"""A pair's key is its smaller image number times this, plus the larger."""
CAMERA_SENSOR = 0
COLMAP_3 = 3900
"""The `user_version` of COLMAP 3.9 to 3.13. Later ones are in the millions."""
LOGS = "-wal", "-shm", "-journal"

_NUMBER = "INTEGER NOT NULL"
_KEY = "INTEGER PRIMARY KEY NOT NULL"
_NEW_KEY = "INTEGER PRIMARY KEY AUTOINCREMENT NOT NULL"
_OF_IMAGE = f"{_KEY} REFERENCES images (image_id) ON DELETE CASCADE"
_MATRIX = {"rows": _NUMBER, "cols": _NUMBER, "data": "BLOB"}

TABLES: dict[str, dict[str, str]] = {
    "cameras": {"camera_id": _NEW_KEY}
    | dict.fromkeys(("model", "width", "height"), _NUMBER)
    | {"params": "BLOB", "prior_focal_length": _NUMBER},
    "images": {
        "image_id": _NEW_KEY,
        "name": "TEXT NOT NULL UNIQUE",
        "camera_id": f"{_NUMBER} REFERENCES cameras (camera_id)",
    },
    "keypoints": {"image_id": _OF_IMAGE} | _MATRIX,
    "matches": {"pair_id": _KEY} | _MATRIX,
    "two_view_geometries": {"pair_id": _KEY}
    | _MATRIX
    | {"config": _NUMBER}
    | dict.fromkeys(("F", "E", "H"), "BLOB"),
}
"""Every version has these columns."""
LATER_TABLES: dict[str, dict[str, str]] = {
    "rigs": {"rig_id": _NEW_KEY, "ref_sensor_id": _NUMBER, "ref_sensor_type": _NUMBER},
    "frames": {
        "frame_id": _NEW_KEY,
        "rig_id": f"{_NUMBER} REFERENCES rigs (rig_id) ON DELETE CASCADE",
    },
    "frame_data": {"frame_id": f"{_NUMBER} REFERENCES frames (frame_id) ON DELETE CASCADE"}
    | dict.fromkeys(("data_id", "sensor_id", "sensor_type"), _NUMBER),
}
"""COLMAP has these from 3.12 on. Earlier versions ignore them."""
OTHER_TABLES: dict[str, dict[str, str]] = {
    "descriptors": {"image_id": _OF_IMAGE} | _MATRIX,
    "pose_priors": {"image_id": _OF_IMAGE, "position": "BLOB", "coordinate_system": _NUMBER}
    | {"position_covariance": "BLOB"},
}
PAIRS, PAIRS_COLUMNS = "boness_st_pairs", f"pair_id {_KEY}, confidence REAL, zoom REAL"
"""Our own table, with those fields of each `PairMatches`."""


def create_tables(database: sqlite3.Connection) -> None:
    """Create COLMAP 3.13's tables, with 4.2's columns for the cameras that it estimates.

    Earlier versions read that too, and later ones migrate it.
    """
    for name, types in (TABLES | LATER_TABLES | OTHER_TABLES).items():
        database.execute(f"CREATE TABLE {name} ({', '.join(map(' '.join, types.items()))})")
    for column in ("qvec", "tvec", "camera1", "camera2"):
        database.execute(f"ALTER TABLE two_view_geometries ADD COLUMN {column} BLOB")
    database.execute(f"PRAGMA user_version = {COLMAP_3}")


def columns(database: sqlite3.Connection, table: str) -> set[str]:
    """Empty if there is no such table."""
    return {name for (name,) in database.execute("SELECT name FROM pragma_table_info(?)", [table])}


def check_tables(database: sqlite3.Connection, path: Path) -> None:
    for name, wanted in (TABLES | LATER_TABLES).items():
        found = columns(database, name)
        if (found or name in TABLES) and (lacking := sorted(wanted.keys() - found)):
            raise ValueError(
                f"{path} is from a version of COLMAP that we cannot add to, as its table {name} "
                f"has no {lacking[0]}. It is unchanged: choose a new output"
            )


def insert(database: sqlite3.Connection, table: str, **values: object) -> int:
    """Add or replace a row, and return its key. The names are ours, and the values are bound."""
    marks = ", ".join("?" * len(values))
    query = f"INSERT OR REPLACE INTO {table} ({', '.join(values)}) VALUES ({marks})"
    return database.execute(query, list(values.values())).lastrowid or 0


def check_closed(path: Path) -> None:
    """Raise if another program has the database open. This also takes in any log that one left."""
    if not path.exists():
        return
    with closing(sqlite3.connect(path, timeout=0.2, isolation_level=None)) as database:
        try:
            database.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE; COMMIT")
        except sqlite3.DatabaseError as error:  # a file that is no database is refused elsewhere
            if "locked" in str(error):
                raise OSError(
                    f"{path} is open in another program, such as COLMAP: close that, and run this "
                    "again. Finished work is kept"
                ) from None


def remove_logs(path: Path) -> None:
    """SQLite would replay a log beside a file, whichever database it came from."""
    for suffix in LOGS:
        Path(f"{path}{suffix}").unlink(missing_ok=True)
