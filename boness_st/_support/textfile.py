"""Lists that people type: one entry a line."""

import codecs
import os
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from itertools import takewhile
from pathlib import Path

import numpy as np

MAX_BYTES = 2**30
_MARKS = {"utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)}
_MARKS |= {"utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)}

Exists = Callable[[str], bool]


def read_lines(path: Path, exists: Exists = lambda _: False) -> Iterator[tuple[str, str]]:
    """Each line that is not blank or a # comment, stripped, after its place as "path, line N".

    A # begins no comment if it begins a name that `exists`.
    """
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"{path} is above the limit of {MAX_BYTES // 2**20} MiB: split the list")
    content = path.read_bytes()
    encoding = next((name for name in _MARKS if content.startswith(_MARKS[name])), "utf-8-sig")
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path}, line {line}: this is not UTF-8 text; save it as UTF-8") from None
    if "\0" in text:
        raise ValueError(f"{path} is not a text file; save the list as UTF-8")
    for number, raw in enumerate(text.splitlines(), 1):
        entry = raw.strip().strip("\ufeff\u200b\x1a").strip()
        if entry and not (_is_comment(entry, exists) and _is_comment(entry.split()[0], exists)):
            yield f"{path}, line {number}", entry


def _is_comment(text: str, exists: Exists) -> bool:
    return text.startswith("#") and not exists(resolve_name(text, exists))


def split_fields(place: str, line: str, exists: Exists = lambda _: False) -> list[str]:
    """Fields are separated by white space, quoted if they hold any, and end at a # comment."""
    if line.count('"') % 2:
        raise ValueError(f"{place}: a double quote is not closed")
    fields = re.findall(r'"[^"]*"|\S+', line)
    return [field.strip('"') for field in takewhile(lambda f: not _is_comment(f, exists), fields)]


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
