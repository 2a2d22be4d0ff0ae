"""Tell files apart, and write them so that a kill or a full disk leaves the old one."""

import errno
import io
import os
import re
import shutil
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from .extras import require

NO_ROOM = errno.ENOSPC, errno.EFBIG, getattr(errno, "EDQUOT", errno.ENOSPC)

END = 2**16

T = TypeVar("T")


@contextmanager
def atomic_path(path: str | os.PathLike[str], *, clear: bool = True) -> Iterator[Path]:
    """A path to write to. If the block ends well, it replaces `path`, or a link's target."""
    target = Path(os.path.realpath(path) if os.path.islink(path) else path)
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder; name a file to write")
    if clear:
        clear_drafts(target)
    draft = target.with_name(f".{target.stem[:40]}.{os.getpid()}.draft{target.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        draft.unlink(missing_ok=True)
        if replaces := target.exists():
            draft.touch(0o600)  # what is private must not be readable while it is written
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        if replaces:
            with suppress(OSError):  # some file systems have no modes
                shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        if error.errno not in NO_ROOM or error.__cause__:  # an inner block has said it already
            raise
        raise OSError(
            error.errno,
            f"no space is left for {target}: the disk is full, or a quota is used up. "
            "What was there before is unchanged; make room, and run this again",
        ) from error
    finally:
        if draft.exists():
            draft.unlink()


def clear_drafts(path: Path) -> None:
    """Remove the drafts of killed processes: those of a file, or all those below a folder."""
    target, below = Path(os.path.realpath(path)), path.is_dir()
    stem, suffix = (".*", ".*") if below else map(re.escape, (target.stem[:40], target.suffix))
    for draft in target.rglob(".*.draft*") if below else target.parent.glob(".*.draft*"):
        found = re.fullmatch(rf"\.{stem}\.(\d{{1,9}})\.draft{suffix}(-\w+)?", draft.name)
        if found and not _runs(int(found[1])):
            with suppress(OSError):
                draft.unlink()


def _runs(process: int) -> bool:
    """On Windows a signal would end it. There, a file that is open cannot be removed anyway."""
    if os.name != "posix":
        return False
    try:
        os.kill(process, 0)
    except OSError as error:
        return isinstance(error, PermissionError)
    return True


def write_atomically(path: str | os.PathLike[str], content: bytes | str) -> None:
    """Write bytes, or text as UTF-8. Caches write many files to a folder, so it is not searched."""
    with atomic_path(path, clear=False) as draft:
        draft.write_bytes(content.encode() if isinstance(content, str) else content)


def file_signature(path: Path) -> str:
    """The text "size:checksum of both ends:checksum of all", which survives a copy."""
    with path.open("rb") as file:
        start = file.read(END)
        whole = zlib.crc32(start)
        while part := file.read(2**20):
            whole = zlib.crc32(part, whole)
        size = file.tell()
        file.seek(max(0, size - END))
        return f"{size}:{zlib.crc32(start + file.read()):08x}:{whole:08x}"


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
