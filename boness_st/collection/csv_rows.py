"""The rows of a feature file in CSV, also after a spreadsheet has sorted and saved it."""

import csv
from collections.abc import Collection
from pathlib import Path

import numpy as np

from .._support.textfile import read_text

COLUMNS = ("x", "y", "score", "error", "response", "cov_xx", "cov_xy", "cov_yy")
FRAMES = ("scale", "angle")


def as_text(name: str) -> str:
    """A spreadsheet takes a cell that starts like this for a formula, unless it is quoted."""
    return f"'{name}" if name.lstrip().startswith(tuple("=+-@'")) else name


def read_tables(path: Path, names: Collection[str]) -> tuple[list[str], dict[str, np.ndarray]]:
    """The titles of the numbers in our order; and for each image, its rows of them, best first."""
    lines = read_text(path).splitlines(keepends=True)
    start = next((i for i, line in enumerate(lines) if "cov_xx" in line.lower()), None)
    if start is None:
        raise ValueError(f"no row has the columns' titles: image, {', '.join(COLUMNS)}")
    separator = max(",;\t|", key=lines[start].count)
    header, *rows = csv.reader(lines[start:], delimiter=separator, skipinitialspace=True)
    header = [title.strip().lower() for title in header]
    titles = _in_our_order(header)
    image, places = header.index("image"), [header.index(title) for title in titles]

    by_cell = {name: name for name in names} | {as_text(name): name for name in names}
    tables: dict[str, list[list[float]]] = {name: [] for name in names}
    for number, row in enumerate(rows, start + 2):
        if not "".join(row).strip():
            continue
        try:
            numbers = [float(row[place].replace(",", ".")) for place in places]
            tables[by_cell.get(row[image]) or by_cell[row[image].strip()]].append(numbers)
        except (ValueError, LookupError):
            raise ValueError(
                f"row {number} is not the name of one of its images and {len(titles)} numbers"
            ) from None
    return titles, {name: _best_first(rows, len(titles)) for name, rows in tables.items()}


def _in_our_order(header: list[str]) -> list[str]:
    descriptors = [f"d{i}" for i in range(len(header)) if f"d{i}" in header]
    titles = [*COLUMNS, *(FRAMES if FRAMES[0] in header else ()), *descriptors]
    if lacking := [title for title in ("image", *titles) if title not in header]:
        raise ValueError(f"it lacks the column {lacking[0]}")
    if others := [title for title in header if title and title not in ("image", *titles)]:
        raise ValueError(f"its column {others[0]} is not ours, and would be lost: remove it")
    return titles


def _best_first(rows: list[list[float]], width: int) -> np.ndarray:
    """Keypoints are indexed by their place, so the order is that of detection: by score."""
    table = np.array(rows, np.float32).reshape(-1, width)
    x, y, scores = table.T[:3]
    return table if (np.diff(scores) <= 0).all() else table[np.lexsort([x, y.round(), -scores])]
