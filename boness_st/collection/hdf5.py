"""Write an HDF5 file so that a full disk is an error, and no crash."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from .._support.extras import require

T = TypeVar("T")


class _Shielded(io.FileIO):
    """Records the first write error, to be raised later. h5py would crash the process on it."""

    error: OSError | None = None

    def write(self, content: Any) -> int:
        rest = memoryview(content).cast("B")
        length = len(rest)
        while len(rest) and not self.error:
            rest = rest[self._try(super().write, rest) :]
        return length

    def truncate(self, size: int | None = None) -> int:
        return self._try(super().truncate, size)

    def _try(self, action: Callable[[T], int], argument: T) -> int:
        try:
            return action(argument)
        except OSError as error:
            self.error = self.error or error
            return 0

    def check(self) -> None:
        if self.error:
            raise self.error


@contextmanager
def writing_hdf5(path: Path) -> Iterator[tuple[Any, Callable[[], None]]]:
    """The file, new or to add to, and a check to call after each entry, which raises any error."""
    with suppress(FileExistsError):
        path.touch(exist_ok=False)
    with _Shielded(path, "r+") as stream:
        try:
            with require("h5py", "hdf5").File(stream, "r+" if path.stat().st_size else "w") as file:
                yield file, stream.check
        finally:
            stream.check()
