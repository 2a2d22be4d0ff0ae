"""Read `.npz` files that hold pickled lists of arrays, without running what a pickle asks for."""

import pickle
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy


class _Type:
    """Stands in for a pickled dtype."""

    def __init__(self, code: str, *_: Any) -> None:
        self.dtype = np.dtype(str(code))

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.dtype = self.dtype.newbyteorder(state[1])


class _Array:
    """Stands in for a pickled array. One of objects becomes nested lists."""

    def __init__(self, *_: Any) -> None:
        self.value: Any = None

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        _, shape, kind, fortran, content = state
        if kind.dtype.hasobject:
            places = np.arange(len(content)).reshape(shape).tolist()
            self.value = _pick(content, places)
        else:
            self.value = np.frombuffer(content, kind.dtype).reshape(
                shape, order="F" if fortran else "C"
            )


def _pick(items: list[Any], places: Any) -> Any:
    return [_pick(items, p) for p in places] if isinstance(places, list) else _plain(items[places])


def _plain(item: Any) -> Any:
    if isinstance(item, list | tuple):
        return [_plain(part) for part in item]
    return item.value if isinstance(item, _Array) else item


def _scalar(kind: _Type, content: bytes) -> Any:
    return np.frombuffer(content, kind.dtype)[0].item()


class _ArraysOnly(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        stand_ins = {"_reconstruct": _Array, "ndarray": None, "dtype": _Type, "scalar": _scalar}
        if module.split(".")[0] != "numpy" or name not in stand_ins:
            raise pickle.UnpicklingError(f"it asks for {module}.{name}, and only arrays are read")
        return stand_ins[name]


def read_npz(path: Path) -> dict[str, Any]:
    """Each entry as an array, or as nested lists if it holds objects."""
    try:
        with zipfile.ZipFile(path) as archive:
            return {Path(name).stem: _read_entry(archive.open(name)) for name in archive.namelist()}
    except (pickle.UnpicklingError, zipfile.BadZipFile, EOFError, TypeError, ValueError) as error:
        raise ValueError(f"cannot read {path}: {error}") from error


def _read_entry(entry: IO[bytes]) -> Any:
    with entry:
        first_version = npy.read_magic(entry) == (1, 0)
        header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
        if header(entry)[2].hasobject:
            return _plain(_ArraysOnly(entry).load())
        entry.seek(0)
        return npy.read_array(entry, allow_pickle=False)
