"""What users read on standard error, and how those messages name an option."""

import sys
from collections.abc import Iterable
from typing import Any

LOG_SECONDS = 5
"""In a log, a progress bar is drawn only this often."""
flags: dict[str, str] = {}
"""While a command runs, the flag that sets each argument."""


def argument(name: str, value: object = None) -> str:
    """An option as its user writes it: `overwrite=True` in Python, or a command's flag."""
    if name not in flags:
        return f"{name}=" if value is None else f"{name}={value!r}"
    values = value if isinstance(value, tuple) else () if value in (None, True) else (value,)
    return f"{flags[name]} {','.join(map(str, values))}".strip()


def say(text: str) -> None:
    """Print a line above any progress bar."""
    from tqdm import tqdm

    tqdm.write(text, sys.stderr)


def progress_bar(
    items: Iterable[object] | None, title: str, *, show: bool = True, **options: object
) -> Any:
    """A `tqdm` that appears after a second. The variable `TQDM_DISABLE` silences it."""
    from tqdm import tqdm  # not at the top, so that `benchmarks/device.py` runs without it

    options |= {} if sys.stderr.isatty() else {"delay": LOG_SECONDS, "mininterval": LOG_SECONDS}
    return tqdm(items, title, **{"delay": 1} | options | ({} if show else {"disable": True}))
