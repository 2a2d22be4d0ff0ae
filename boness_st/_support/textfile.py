"""Lists that people type: one entry a line."""

import csv
import os
import unicodedata
from collections.abc import Callable, Collection, Iterator, Sequence
from difflib import get_close_matches
from itertools import takewhile
from pathlib import Path, PurePosixPath

import numpy as np

MAX_BYTES = 2**30
SEPARATORS = "\t", ";", ",", "|"

Exists = Callable[[str], bool]


def read_text(path: Path) -> str:
    from charset_normalizer import from_bytes

    best = from_bytes(path.read_bytes(), cp_isolation=["utf_8", "utf_16"], threshold=100).best()
    if best is None or "\0" in str(best):
        raise ValueError(f"{path} is not text in UTF-8 or UTF-16: save it as UTF-8")
    return str(best)


def read_lines(path: Path, exists: Exists = lambda _: False) -> Iterator[tuple[str, str]]:
    """Each line that is not blank or a # comment, stripped, after its place as "path, line N".

    A # begins no comment if it begins a name that `exists`.
    """
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"{path} is above the limit of {MAX_BYTES // 2**20} MiB: split the list")
    for number, raw in enumerate(read_text(path).splitlines(), 1):
        entry = raw.strip().strip("\ufeff\u200b\x1a").strip()
        is_blank = not entry.strip("".join(SEPARATORS) + ' "')
        if not is_blank and not (_is_comment(entry, exists) and not _fields(entry, exists)):
            yield f"{path}, line {number}", entry


def _is_comment(text: str, exists: Exists) -> bool:
    return text.startswith("#") and not exists(resolve_name(text, exists))


def split_fields(place: str, line: str, exists: Exists = lambda _: False) -> list[str]:
    """Fields end at a # comment, and are in double quotes if they hold their separator."""
    if line.count('"') % 2:
        raise ValueError(f"{place}: a double quote is not closed")
    return _fields(line, exists)


def _fields(line: str, exists: Exists) -> list[str]:
    """Split at white space, unless a spreadsheet's separator gives more names that exist."""
    readings = [_split(line.replace("\t", " ").replace("\xa0", " "), " ", exists)]
    readings += [_split(line, separator, exists) for separator in SEPARATORS if separator in line]
    return max(readings, key=lambda x: sum(exists(resolve_name(name, exists)) for name in x[:2]))


def _split(line: str, separator: str, exists: Exists) -> list[str]:
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    fields = filter(None, map(str.strip, cells))
    return list(takewhile(lambda field: not _is_comment(field, exists), fields))


def suggestion(name: str, names: Collection[str]) -> str:
    """The end of a message: the one of `names` that a user may have meant, if there is one."""

    def plain(text: str) -> str:
        return PurePosixPath(text.replace("\\", "/")).stem.casefold()

    alike = [other for other in names if plain(other) == plain(name)]
    similar = get_close_matches(name, alike or names, 1, cutoff=0 if alike else 0.8)
    return f"; did you mean {similar[0]!r}?" if similar else ""


def resolve_name(name: str, exists: Exists) -> str:
    """The spelling that exists: as given, without Windows' slashes, or in another Unicode form."""
    slashed = name.replace("\\", "/").removeprefix("./")
    forms = name, slashed, *(unicodedata.normalize(form, slashed) for form in ("NFC", "NFD"))
    return next(filter(exists, forms), name)


def exists_below(root: Path) -> Exists:
    return lambda name: os.path.exists(root / name)


def find_file(root: Path, name: str) -> Path:
    """The file that a list calls `name`, below `root`."""
    return root / resolve_name(name, exists_below(root))


def parse_numbers(place: str, fields: Sequence[str]) -> np.ndarray:
    """Finite numbers, or an error that names the first field that is none."""
    numbers = []
    for field in fields:
        try:
            numbers.append(float(field.replace("\N{MINUS SIGN}", "-")))
        except ValueError:
            numbers.append(np.nan)
        if not np.isfinite(numbers[-1]):
            raise ValueError(f"{place}: {field!r} is not a finite number, written as in -1234.5")
    return np.array(numbers)
