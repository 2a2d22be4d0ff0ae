"""Let one run at a time write an output.

The lock is the operating system's, so it ends with its process. `filelock` would fall back to a
marker file where there are no locks, and a killed run's marker blocks later runs.
"""

import errno
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import torch

from .files import clear_drafts
from .processes import Processes

HELD = errno.EACCES, errno.EAGAIN, errno.EDEADLK


@contextmanager
def locked(output: Path) -> Iterator[None]:
    """Lock a hidden file beside `output`, or raise `BlockingIOError` if another run has."""
    target = Path(os.path.realpath(output))
    path = target.with_name(f".{target.name}.lock")
    path.parent.mkdir(parents=True, exist_ok=True)
    file = _acquire(path, output)
    try:
        yield
    finally:
        if sys.platform == "win32":  # which removes no file that is open, here or in the next run
            file.close()
        with suppress(OSError):
            path.unlink()
        file.close()


@contextmanager
def exclusive(output: Path, processes: Processes) -> Iterator[None]:
    """Keep other runs off an output. The first process holds the lock for all."""
    if output.is_dir():
        raise IsADirectoryError(f"{output} is a folder; name a file to write")
    with ExitStack() as stack:
        refusal = None
        if processes.number == 0:
            try:
                stack.enter_context(locked(output))
                clear_drafts(output)
            except OSError as error:
                refusal = error
        if processes.sum(torch.tensor(int(refusal is not None))):
            raise refusal or OSError(errno.EBUSY, f"the first process cannot lock {output}")
        yield


def _acquire(path: Path, output: Path) -> BinaryIO:
    while True:
        file = _open(path)
        try:
            _lock(file)
        except OSError as error:
            if error.errno in HELD:
                file.close()
                message = f"another run is writing {output}: wait, or choose another output"
                raise BlockingIOError(message) from None
            message = f"the file system of {output} has no locks: start no second run on it"
            warnings.warn(message, stacklevel=2)
            return file
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(file.fileno()), path.stat()):
                return file
        file.close()  # a run that has just ended removed this file


def _open(path: Path) -> BinaryIO:
    """Another user's run may have left a file that we can only read. That is enough to lock it."""
    try:
        return path.open("ab")
    except PermissionError:
        if not path.exists():
            raise
    try:
        return path.open("rb")
    except PermissionError:
        message = f"another user's run has left {path}: if that has ended, remove the file"
        raise PermissionError(message) from None


def _lock(file: BinaryIO) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
