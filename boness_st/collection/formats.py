"""Feature files: hloc's HDF5, NumPy's `.npz`, and CSV.

Each holds, for every image, float32 arrays in the stored pixel frame, and a record of the settings
and source files, from which a run can tell what is done. A file is only ever replaced whole.
"""

import csv
import json
import shutil
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from .._support.extras import require
from .._support.files import atomic_path
from .._support.messages import argument
from ..checkpoints.settings import Settings
from ..checkpoints.tensors import check_format
from .csv_rows import COLUMNS, FRAMES, as_text, read_tables
from .hdf5 import writing_hdf5
from .settings import detected_side, migrated

FORMAT = "boness-st-features"
VERSION = 5
"""Version 2 adds a `rotation` and a thumbnail's features, which only 0.3 to 0.5 wrote. In 3,
signatures cover whole files and masks. 4 adds `scales` and `angles`, and 5 `at_working_size`.
Before 5, no image was stretched by default."""
RECORD = "boness_st"

Arrays = dict[str, np.ndarray]
"""`Detection.numpy()`, and (N, D) `descriptors` if there are any."""
Entries = Iterable[tuple[str, Arrays]]


class FeatureFile:
    """An open feature file, which need not exist yet."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.settings: Settings | None = None  # None in a file that is not ours
        self.sources: dict[str, str] = {}  # by image name, the signature of its file
        self.companions: dict[Path, str] = {}  # texts that `write` wants beside the file
        self._file: Any = None

    @property
    def file(self) -> Any:
        """The library's object for the file, while it is open."""
        if self._file is None:
            raise ValueError(f"{self.path} is closed: read it inside `with open_features(...)`")
        return self._file

    def _keep_open(self, file: Any, stack: ExitStack) -> None:
        self._file = stack.enter_context(file)
        stack.callback(setattr, self, "_file", None)

    def open(self, stack: ExitStack) -> None:
        """Fill in `settings` and `sources`."""
        raise NotImplementedError

    def read(self, name: str) -> Arrays:
        raise NotImplementedError

    def keypoints(self, name: str) -> np.ndarray:
        return self.read(name)["keypoints"]

    def size(self, name: str) -> tuple[int, ...] | None:
        """(width, height). Other tools' files may lack it."""
        return tuple(map(int, self.read(name)["image_size"]))

    def pixel(self, name: str) -> float:
        """The side of the pixels that were detected on, in the image's own."""
        size = self.size(name)
        return _pixel(size, self.settings) if size and self.settings else 1.0

    def write(self, draft: Path, new: Entries, settings: Settings, sources: dict[str, str]) -> None:
        """Write this file's images and the `new` ones, whose `sources` are given, to `draft`."""
        raise NotImplementedError

    def _take_record(self, text: str) -> dict[str, Any]:
        record = json.loads(text)
        check_format(self.path, record, FORMAT, VERSION)
        self.settings, self.sources = migrated(record["settings"]), record.get("sources", {})
        return dict(record)

    def _all(self, new: Entries) -> Entries:
        return chain(((name, self.read(name)) for name in self.sources), new)


def _pixel(size: tuple[int, ...], settings: Settings) -> float:
    return max(size) / detected_side(size, settings)


def _record(settings: Settings, **more: object) -> str:
    return json.dumps({"format": FORMAT, "format_version": VERSION, "settings": settings, **more})


class Hdf5File(FeatureFile):
    """hloc's: a group for each image, with (D, N) descriptors."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.h5py = require("h5py", "hdf5")

    def open(self, stack: ExitStack) -> None:
        self._keep_open(self.h5py.File(self.path, "r"), stack)
        if RECORD in self.file.attrs:
            self._take_record(self.file.attrs[RECORD])

        def note(name: str, item: Any) -> None:
            if isinstance(item, self.h5py.Dataset) and name.endswith("/keypoints"):
                self.sources[name.removesuffix("/keypoints")] = item.parent.attrs.get("source", "")

        self.file.visititems(note)

    def read(self, name: str) -> Arrays:
        return {k: v[()].T if k == "descriptors" else v[()] for k, v in self.file[name].items()}

    def keypoints(self, name: str) -> np.ndarray:
        return np.asarray(self.file[name]["keypoints"])  # without reading the descriptors

    def size(self, name: str) -> tuple[int, ...] | None:
        group = self.file[name]
        return tuple(map(int, group["image_size"][()])) if "image_size" in group else None

    def pixel(self, name: str) -> float:
        return max(1.0, float(self.file[name]["keypoints"].attrs.get("uncertainty", 1)))

    def write(self, draft: Path, new: Entries, settings: Settings, sources: dict[str, str]) -> None:
        if self.settings is not None:
            shutil.copy(self.path, draft)
        with writing_hdf5(draft) as (file, check):
            file.attrs[RECORD] = _record(settings)
            for name, arrays in new:
                group = file.create_group(name)
                group.attrs["source"] = sources[name]
                for key, value in (arrays | {"keypoint_scores": arrays["scores"]}).items():
                    group[key] = value.T if key == "descriptors" else value
                # hloc scales its reprojection limit by this; one detection pixel is its own rule.
                size = tuple(arrays["image_size"].tolist())
                group["keypoints"].attrs["uncertainty"] = _pixel(size, settings)
                check()


class NpzFile(FeatureFile):
    """Keys are `<image>/keypoints` and so on; with a single image, just `keypoints`."""

    def open(self, stack: ExitStack) -> None:
        self._keep_open(np.load(stack.enter_context(self.path.open("rb"))), stack)
        self.keys: dict[str, list[str]] = {}
        for key in self.file.files:
            self.keys.setdefault(key.rpartition("/")[0], []).append(key)
        if RECORD in self.file:
            self._take_record(str(self.file[RECORD]))

    def read(self, name: str) -> Arrays:
        keys = self.keys[name if len(self.sources) > 1 else ""]
        return {key.rpartition("/")[2]: self.file[key] for key in keys if key != RECORD}

    def write(self, draft: Path, new: Entries, settings: Settings, sources: dict[str, str]) -> None:
        sources = self.sources | sources
        record = [(RECORD, np.array(_record(settings, sources=sources)))]
        items = (
            (f"{name}/{key}" if len(sources) > 1 else key, value)
            for name, arrays in self._all(new)
            for key, value in arrays.items()
        )
        with zipfile.ZipFile(draft, "w") as archive:  # np.savez would need all of them in memory
            for key, value in chain(record, items):
                with archive.open(f"{key}.npy", "w", force_zip64=True) as entry:
                    np.save(entry, value, allow_pickle=False)


class CsvFile(FeatureFile):
    """A row for each keypoint. The record and the images' sizes are beside it, in `<file>.json`."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.beside = path.with_name(path.name + ".json")
        self.sizes: dict[str, list[int]] = {}

    def open(self, stack: ExitStack) -> None:
        if not self.beside.exists():
            return
        self.sizes = self._take_record(self.beside.read_text("utf-8"))["sizes"]
        self.titles, self.tables = read_tables(self.path, self.sources)

    def read(self, name: str) -> Arrays:
        table = self.tables[name]
        arrays = dict(zip(("scores", "errors", "responses"), table.T[2:5], strict=True))
        arrays["covariances"] = table[:, [5, 6, 6, 7]].reshape(-1, 2, 2)
        arrays |= {"keypoints": table[:, :2], "image_size": np.array(self.sizes[name])}
        rest = table[:, 8:]
        if FRAMES[0] in self.titles:
            arrays["scales"], arrays["angles"], rest = rest[:, 0], rest[:, 1], rest[:, 2:]
        return arrays | ({"descriptors": rest} if rest.shape[1] else {})

    def write(self, draft: Path, new: Entries, settings: Settings, sources: dict[str, str]) -> None:
        with draft.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            for number, (name, arrays) in enumerate(self._all(new)):
                descriptors = arrays.get("descriptors", arrays["keypoints"][:, :0])
                frames = [title for title in FRAMES if f"{title}s" in arrays]
                if number == 0:
                    numbered = (f"d{i}" for i in range(descriptors.shape[1]))
                    writer.writerow(["image", *COLUMNS, *frames, *numbered])
                columns = [arrays[key] for key in ("keypoints", "scores", "errors", "responses")]
                columns += [arrays["covariances"].reshape(-1, 4)[:, [0, 1, 3]]]
                columns += [*(arrays[f"{title}s"] for title in frames), descriptors]
                table = np.column_stack(columns).astype(str)
                writer.writerows([as_text(name), *row] for row in table)
                self.sizes[name] = arrays["image_size"].tolist()
        record = _record(settings, sources=self.sources | sources, sizes=self.sizes)
        self.companions[self.beside] = record


KINDS = {".h5": Hdf5File, ".hdf5": Hdf5File, ".npz": NpzFile, ".csv": CsvFile}


def remedy() -> str:
    """For an output that is in the way."""
    return f"choose another output, or pass {argument('overwrite', True)}"


def not_ours(path: Path) -> FileExistsError:
    return FileExistsError(f"{path} exists, and has no record of boness-st's: {remedy()}")


def new_features(path: Path) -> FeatureFile:
    """An empty file of the kind that the suffix names."""
    if path.suffix.lower() not in KINDS:
        raise ValueError(f"a feature file ends with .h5, .npz or .csv, unlike {path}")
    return KINDS[path.suffix.lower()](path)


@contextmanager
def open_features(path: str | Path) -> Iterator[FeatureFile]:
    """Open a feature file: `.sources` lists the images, and `.read(name)` gives one's arrays."""
    features = new_features(Path(path))
    if not features.path.is_file():
        raise FileNotFoundError(f"there is no feature file at {path}")
    with ExitStack() as stack:
        try:
            features.open(stack)
        except Exception as error:  # a damaged or foreign file can raise anything
            raise ValueError(f"cannot read the features in {path}: {error}") from error
        yield features


def add_features(
    path: Path, new: Entries, settings: Settings, sources: dict[str, str], *, fresh: bool
) -> None:
    """Replace the file by one that also has the `new` images; if `fresh`, only those."""
    # Companions are written before the file is replaced, and take their place after it.
    with ExitStack() as companions, atomic_path(path) as draft, ExitStack() as stack:
        features = new_features(path) if fresh else stack.enter_context(open_features(path))
        features.write(draft, new, settings, sources)
        for beside, text in features.companions.items():
            companions.enter_context(atomic_path(beside)).write_bytes(text.encode())
