"""Progress on standard error: a bar on a terminal, and occasional plain lines in a log."""

import os
import sys
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm

LOG_INTERVAL = 30
"""Seconds between two lines in a log."""


class _Lines(tqdm):  # type: ignore[misc]
    """Prints the bar's figures as whole lines, without carriage returns."""

    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        if msg is None:
            print(self, file=sys.stderr)
        return False

    def clear(self, nolock: bool = False) -> None:
        """A printed line stays."""


def progress_bar(
    items: Iterable[object] | None, title: str, *, show: bool = True, **options: object
) -> "tqdm[Any]":
    """A `tqdm` with these `options`. The variable `TQDM_DISABLE` silences it."""
    options["disable"] = not show or bool(os.environ.get("TQDM_DISABLE"))
    if options["disable"] or sys.stderr.isatty():
        return tqdm(items, title, **options)
    intervals = dict.fromkeys(("mininterval", "maxinterval", "delay"), LOG_INTERVAL)
    return _Lines(items, title, ncols=0, leave=False, **options | intervals)
