"""Write files so that a kill or a full disk leaves the old one or the new one."""

import errno
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

NO_ROOM = errno.ENOSPC, errno.EFBIG, getattr(errno, "EDQUOT", errno.ENOSPC)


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
