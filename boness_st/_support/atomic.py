"""Write files so that a kill or a full disk leaves the old one or the new one."""

import errno
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

NO_ROOM = errno.ENOSPC, errno.EFBIG, getattr(errno, "EDQUOT", errno.ENOSPC)


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A path to write to. It replaces `path` if the block ends without an error."""
    target = Path(path)
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder; name a file to write")
    draft = target.with_name(f".{target.stem[:40]}.{os.getpid()}.draft{target.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        draft.unlink(missing_ok=True)
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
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


def check_room(folder: Path, size: int) -> None:
    """Raise as a write would, unless a file of `size` bytes fits. This also finds a quota."""
    with tempfile.TemporaryFile(dir=folder) as trial:
        for start in range(0, size, 2**24):
            trial.write(bytes(min(2**24, size - start)))


def write_atomically(path: str | os.PathLike[str], content: bytes | str) -> None:
    """Write bytes, or text as UTF-8."""
    with atomic_path(path) as draft:
        draft.write_bytes(content.encode() if isinstance(content, str) else content)
