"""hloc: its pair files and its file of matches. Its features are in `collection.formats`."""

import warnings
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._support.extras import require
from .._support.textfile import read_lines, resolve_name, split_fields


class PairMatches(NamedTuple):
    """The matches of two images of a feature file."""

    first: str
    second: str
    first_keypoints: int
    indices: np.ndarray  # (M, 2)
    similarities: np.ndarray  # (M,) cosines


def read_name_pairs(path: Path, names: Collection[str]) -> list[tuple[str, str]]:
    """Two of `names` on each line. A pair counts once, in the order in which it first stands."""
    pairs: dict[frozenset[str], tuple[str, str]] = {}
    for place, line in read_lines(path):
        fields = split_fields(place, line)
        if len(fields) != 2:
            raise ValueError(
                f"{place}: expected two image names, parted by a space or a tab, but found "
                f"{len(fields)} fields. Put a name with spaces in double quotes"
            )
        first, second = (resolve_name(field, names.__contains__) for field in fields)
        for name in (first, second):
            if name not in names:
                raise ValueError(f"{place}: there are no features for {name!r}")
        if first != second:
            pairs.setdefault(frozenset((first, second)), (first, second))
    return list(pairs.values())


def write_matches(path: Path, matches: Iterable[PairMatches]) -> None:
    """`matches0`, with -1 for none, and `matching_scores0` in the group `name0/name1`."""
    spaced = False
    with require("h5py", "hdf5").File(path, "w") as file:
        for pair in matches:
            key = "/".join(name.replace("/", "-") for name in pair[:2])
            if key in file:
                raise ValueError(
                    f"hloc would call two pairs {key}, as it writes / as -: rename an image"
                )
            partners, scores = (
                np.full(pair.first_keypoints, -1, np.int32),
                np.zeros(pair.first_keypoints, np.float32),
            )
            partners[pair.indices[:, 0]] = pair.indices[:, 1]
            scores[pair.indices[:, 0]] = (pair.similarities + 1) / 2
            file[f"{key}/matches0"], file[f"{key}/matching_scores0"] = partners, scores
            spaced = spaced or len(key.split()) > 1
    if spaced:
        warnings.warn(
            "some names hold spaces, which hloc's pair files cannot express", stacklevel=2
        )
