"""Which images of a collection to match."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import combinations, product
from pathlib import Path

from .._support.messages import argument
from .._support.textfile import read_lines, resolve_name, split_fields, suggestion
from .journal import Run
from .match_files import NamePair
from .matcher import Matcher
from .retrieval import Retrieval


def in_natural_order(names: Sequence[str]) -> list[str]:
    """Sort names as a file manager does: frame2 comes before frame10."""
    return sorted(names, key=lambda name: (re.sub(r"\d+", lambda n: n[0].zfill(32), name), name))


def choose_pairs(
    names: Sequence[str],
    map_names: Sequence[str] | None,
    listed: Path | None,
    following: int | None,
) -> Iterator[NamePair]:
    """The `listed` pairs; or each image with the `following` few, the map's, or all others."""
    if following and (listed or map_names is not None):
        raise ValueError(
            f"{argument('following')} makes the pairs within one file, so it excludes "
            f"{argument('pairs')} and {argument('map_features')}"
        )
    if listed:
        return _read_pairs(listed, names, map_names)
    if following:
        frames = in_natural_order(names)
        return ((a, b) for i, a in enumerate(frames, 1) for b in frames[i : i + following])
    return combinations(names, 2) if map_names is None else product(names, map_names)


def merged(first: Iterable[NamePair], second: Iterable[NamePair]) -> list[NamePair]:
    """Both lists, without the pairs that the first has already in either order."""
    pairs = dict.fromkeys(first)
    return [*pairs, *(pair for pair in second if pair not in pairs and pair[::-1] not in pairs)]


def _read_pairs(
    path: Path, names: Sequence[str], map_names: Sequence[str] | None
) -> Iterator[NamePair]:
    """Two names on each line. A pair counts once, in the order in which it first stands."""
    known = [{name: n for n, name in enumerate(side)} for side in (names, map_names or names)]
    seen = set()
    exists = (known[0].keys() | known[1]).__contains__
    for place, line in read_lines(path, exists):
        fields = split_fields(place, line, exists)
        if len(fields) != 2:
            raise ValueError(
                f"{place}: expected two image names, but found "
                f"{len(fields)} fields. Put a name with spaces in double quotes"
            )
        pair = [
            resolve_name(f, numbers.__contains__) for f, numbers in zip(fields, known, strict=True)
        ]
        for name, numbers in zip(pair, known, strict=True):
            if name not in numbers:
                order = "" if map_names is None else "; a line has a query, and then a map's image"
                hint = suggestion(name, numbers) or order
                raise ValueError(f"{place}: there are no features for {name!r}{hint}")
        places = [known[0][pair[0]], known[1][pair[1]]]
        first, second = sorted(places) if map_names is None else places
        if (key := first << 32 | second) not in seen:
            seen.add(key)
            yield pair[0], pair[1]


def neighbour_pairs(
    matcher: Matcher,
    names: Sequence[str],
    map_names: Sequence[str] | None,
    ranks: Sequence[int],
    run: Run,
    only: Collection[str] | None = None,
) -> list[NamePair]:
    """Each image, or `only` some, with the others or the map's at these rising ranks."""
    database = names if map_names is None else map_names
    queries = names if only is None else [name for name in names if name in only]
    digests = [[matcher.digests[name] for name in side] for side in (queries, database)]
    count = ranks[-1]
    folder = run.journal.scratch(count, digests)
    retrieval = Retrieval(database, lambda x: matcher.view(x).view.described, folder, run.processes)
    finds_itself = map_names is None
    _, found = retrieval.search(queries, count + finds_itself)
    pairs = []
    for query, places in zip(queries, found.tolist(), strict=True):
        similar = [database[place] for place in places]
        others = [name for name in similar if not (finds_itself and name == query)]
        pairs += [(query, name) for rank, name in enumerate(others, 1) if rank in ranks]
    return sorted({(min(pair), max(pair)) for pair in pairs}) if finds_itself else pairs
