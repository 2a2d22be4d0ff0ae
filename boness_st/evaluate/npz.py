"""Read data sets' `.npz` files, and the pickles in them, without running what those ask for."""

import io
import math
import pickle
import pickletools
import zipfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

MAX_BYTES = 2**28
"""The limit on an unpacked file. MegaDepth-1500's largest is about a thousandth of this."""


class _Refusal(Exception):
    """A cause in our own words."""


class _Type:
    """Stands in for a pickled dtype."""

    def __init__(self, code: str, *_: object) -> None:
        self.dtype = np.dtype(str(code))

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.dtype = self.dtype.newbyteorder(state[1])


class _Array:
    """Stands in for a pickled array. One of objects becomes nested lists."""

    def __init__(self, *_: object) -> None:
        self.value: Any = None

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        _, shape, kind, fortran, content = state
        if not kind.dtype.hasobject:
            self.value = _from_bytes(content, kind, shape, "F" if fortran else "C")
        elif not isinstance(content, list) or len(content) != math.prod(shape):
            raise ValueError("an array of objects has another length than its shape")
        else:
            items = np.fromiter(content, object, len(content))
            self.value = items.reshape(shape).tolist() if content else []


def _from_bytes(content: bytes, kind: _Type, shape: Any, order: Any = "C") -> np.ndarray:
    return np.frombuffer(content, kind.dtype).reshape(shape, order=order)


def _scalar(kind: _Type, content: bytes) -> Any:
    return _from_bytes(content, kind, ()).item()


class _ArraysOnly(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        stand_ins = {"_reconstruct": _Array, "ndarray": _Array, "dtype": _Type}
        stand_ins |= {"scalar": _scalar, "_frombuffer": _from_bytes}  # type: ignore[dict-item]
        if module.split(".")[0] != "numpy" or name not in stand_ins:
            raise _Refusal(f"it asks for {module}.{name}, and only arrays are read")
        # A new function each time, as a pickle can set the attributes of what it is given.
        return lambda *arguments: stand_ins[name](*arguments)


def _plain(item: Any, done: dict[int, Any]) -> Any:
    """Replace the stand-ins. A shared object is converted once, so that it cannot multiply."""
    if id(item) not in done:
        convert = partial(_plain, done=done)
        if isinstance(item, _Array):
            done[id(item)] = convert(item.value)
        elif isinstance(item, dict):
            done[id(item)] = {key: convert(value) for key, value in item.items()}
        else:
            done[id(item)] = list(map(convert, item)) if isinstance(item, list | tuple) else item
    return done[id(item)]


def _unpickle(content: bytes) -> Any:
    # The unpickler would allocate whatever length or index a damaged byte names. This checks first.
    for number, (opcode, argument, _) in enumerate(pickletools.genops(content)):
        limit = len(content) if opcode.name == "FRAME" else number
        if opcode.name.endswith(("PUT", "FRAME")) and int(argument or 0) > limit:
            raise ValueError(f"{opcode.name} lies beyond the file")
    return _plain(_ArraysOnly(io.BytesIO(content)).load(), {})


def _read_entry(content: bytes) -> Any:
    entry = io.BytesIO(content)
    first_version = npy.read_magic(entry) == (1, 0)
    header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
    shape, fortran, dtype = header(entry)
    if dtype.hasobject:
        return _unpickle(entry.read())
    return np.frombuffer(entry.read(), dtype).reshape(shape, order="F" if fortran else "C")


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise _Refusal(f"it holds {size} bytes, above the limit of {MAX_BYTES // 2**20} MiB")


def read_npz(path: Path) -> dict[str, Any]:
    """Each entry as an array, or as nested lists if it holds objects.

    LoFTR's files of MegaDepth have this suffix, but are bare pickles of a dictionary.
    """
    with path.open("rb") as file:
        try:
            _check_size(path.stat().st_size)
            content = file.read()
            if not content.startswith(b"PK"):
                return {**_unpickle(content)}
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                _check_size(sum(entry.file_size for entry in archive.infolist()))
                return {Path(n).stem: _read_entry(archive.read(n)) for n in archive.namelist()}
        except Exception as error:  # a damaged pickle can raise anything
            cause = error if isinstance(error, _Refusal) else "it is damaged, or no file of arrays"
            raise ValueError(f"cannot read {path}: {cause}") from error
