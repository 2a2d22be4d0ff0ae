"""Let one run at a time write an output. The lock ends with its process."""

import errno
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import torch
from filelock import Timeout

from .files import file_lock
from .processes import Processes


@contextmanager
def exclusive(output: Path, processes: Processes) -> Iterator[None]:
    """Keep other runs off an output. The first process holds the lock for all."""
    if output.is_dir():
        raise IsADirectoryError(f"{output} is a folder; name a file to write")
    target, refusal = Path(os.path.realpath(output)), None
    with ExitStack() as stack:
        try:
            if processes.number == 0:
                stack.enter_context(file_lock(target.with_name(f".{target.name}.lock"), wait=False))
        except OSError as error:
            busy = f"another run is writing {output}: wait, or choose another output"
            refusal = BlockingIOError(busy) if isinstance(error, Timeout) else error
        if processes.sum(torch.tensor(int(refusal is not None))):
            raise refusal or OSError(errno.EBUSY, f"the first process cannot lock {output}")
        yield
