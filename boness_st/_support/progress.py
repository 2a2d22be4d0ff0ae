"""Progress on standard error: a bar on a terminal, and occasional plain lines in a log."""

import os
import sys
from collections.abc import Callable, Iterable
from typing import Any

LOG_INTERVAL = 30
"""Seconds between two lines in a log."""
wording: Callable[[str], str] = str
"""Rewrites the messages of all threads. The commands use it to name flags in place of arguments."""


def say(text: str) -> None:
    """Print a line above any progress bar."""
    from tqdm import tqdm

    tqdm.write(wording(text), sys.stderr)


def progress_bar(
    items: Iterable[object] | None, title: str, *, show: bool = True, **options: object
) -> Any:
    """A `tqdm` with these `options`. The variable `TQDM_DISABLE` silences it."""
    from tqdm import tqdm  # not at the top, so that `benchmarks/device.py` runs without it

    class Lines(tqdm):  # type: ignore[misc]
        """Prints the bar's figures as whole lines, without carriage returns."""

        def display(self, msg: str | None = None, pos: int | None = None) -> bool:
            if msg is None:
                print(self, file=sys.stderr)
            return False

        def clear(self, nolock: bool = False) -> None:
            """A printed line stays."""

    options["disable"] = not show or bool(os.environ.get("TQDM_DISABLE"))
    if options["disable"] or sys.stderr.isatty():
        return tqdm(items, title, **options)
    intervals = dict.fromkeys(("mininterval", "maxinterval", "delay"), LOG_INTERVAL)
    return Lines(items, title, ncols=0, leave=False, **options | intervals)
