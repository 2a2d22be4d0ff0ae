"""Tell files apart, and write them so that a kill or a full disk leaves the old one."""

import errno
import os
import shutil
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock

NO_ROOM = errno.ENOSPC, errno.EFBIG, getattr(errno, "EDQUOT", errno.ENOSPC)

END = 2**16


@contextmanager
def file_lock(path: Path, *, wait: bool) -> Iterator[None]:
    """Hold a lock, and leave no file. Any user may take one that a killed run has left."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(path, timeout=-1 if wait else 0, mode=0o666):
        try:
            yield
        finally:
            with suppress(OSError):
                path.unlink()


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A path to write to. If the block ends well, it replaces `path`, or a link's target."""
    target = Path(os.path.realpath(path) if os.path.islink(path) else path)
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder; name a file to write")
    draft = target.with_name(f".{target.stem[:40]}.draft{target.suffix}")
    with _naming_a_full_disk(target), file_lock(Path(f"{draft}.lock"), wait=True):
        try:
            draft.unlink(missing_ok=True)  # a killed run's
            if replaces := target.exists():
                draft.touch(0o600)  # what is private must not be readable while it is written
            yield draft
            with draft.open("rb+") as written:
                os.fsync(written.fileno())
            if replaces:
                with suppress(OSError):  # some file systems have no modes
                    shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


@contextmanager
def _naming_a_full_disk(target: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in NO_ROOM or error.__cause__:  # an inner block has said it already
            raise
        raise OSError(
            error.errno,
            f"no space is left for {target}: the disk is full, or a quota is used up. "
            "What was there before is unchanged; make room, and run this again",
        ) from error


def write_atomically(path: str | os.PathLike[str], content: bytes | str) -> None:
    """Write bytes, or text as UTF-8."""
    with atomic_path(path) as draft:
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
