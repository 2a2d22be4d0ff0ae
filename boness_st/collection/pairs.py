"""Which images of a collection to match, and the groups that the verified pairs form."""

import re
from collections.abc import Hashable, Iterable, Iterator, Sequence
from itertools import combinations, product
from pathlib import Path
from typing import Generic, TypeVar

from .._support.textfile import read_lines, resolve_name, split_fields
from .journal import Run
from .matcher import Matcher
from .retrieval import Retrieval

NamePair = tuple[str, str]
T = TypeVar("T", bound=Hashable)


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
            "following= makes the pairs within one file, so it excludes pairs= and map_features="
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
                f"{place}: expected two image names, separated by a space or a tab, but found "
                f"{len(fields)} fields. Put a name with spaces in double quotes"
            )
        pair = [
            resolve_name(f, numbers.__contains__) for f, numbers in zip(fields, known, strict=True)
        ]
        for name, numbers in zip(pair, known, strict=True):
            if name not in numbers:
                order = "" if map_names is None else "; a line has a query, and then a map's image"
                raise ValueError(f"{place}: there are no features for {name!r}{order}")
        places = [known[0][pair[0]], known[1][pair[1]]]
        first, second = sorted(places) if map_names is None else places
        if (key := first << 32 | second) not in seen:
            seen.add(key)
            yield pair[0], pair[1]


def neighbour_pairs(
    matcher: Matcher, names: Sequence[str], map_names: Sequence[str] | None, count: int, run: Run
) -> list[NamePair]:
    """Each image with its `count` most similar ones: among the others, or in the map."""
    database = names if map_names is None else map_names
    digests = [[matcher.digests[name] for name in side] for side in (names, map_names or ())]
    folder = run.journal.scratch(count, digests)
    retrieval = Retrieval(database, lambda x: matcher.view(x).view.described, folder, run.processes)
    if map_names is not None:
        places = retrieval.search(names, count)[1].tolist()
        return [(name, database[j]) for name, row in zip(names, places, strict=True) for j in row]
    places = retrieval.search(names, count + 1)[1].tolist()  # an image finds itself too
    others = ([j for j in row if j != i][:count] for i, row in enumerate(places))
    pairs = {(min(i, j), max(i, j)) for i, row in enumerate(others) for j in row}
    return [(names[i], names[j]) for i, j in sorted(pairs)]


class Groups(Generic[T]):
    def __init__(self, members: Iterable[T]) -> None:
        self.of: dict[T, list[T]] = {member: [member] for member in members}
        """Each member's group. Members of one group share one list."""

    def together(self, first: T, second: T) -> bool:
        return self.of[first] is self.of[second]

    def join(self, first: T, second: T) -> None:
        if not self.together(first, second):
            small, large = sorted((self.of[first], self.of[second]), key=len)
            large += small
            self.of |= dict.fromkeys(small, large)

    def largest_first(self) -> list[list[T]]:
        return sorted({id(group): group for group in self.of.values()}.values(), key=len)[::-1]


class PairCount(int):
    """The number of pairs that a run was given, with a `summary` of its whole output."""

    summary = ""


def summarise(
    names: Sequence[str], verified: Iterable[NamePair], remedies: Sequence[str]
) -> tuple[str, str]:
    """A summary, and a warning if the images fall into several groups."""
    groups, count = Groups(names), 0
    for first, second in verified:
        count += 1
        if first in groups.of and second in groups.of:
            groups.join(first, second)
    parts = groups.largest_first()
    if len(parts) == 1:
        return f"{count} verified, which join all {len(names)} images in one group", ""
    sizes = ", ".join(str(len(part)) for part in parts[:10]) + ", ..." * (len(parts) > 10)
    causes = [*remedies, "the groups may show different places, or overlap too little"]
    warning = (
        f"no verified pair joins the {len(parts)} groups, so they cannot become one model: "
        f"{min(parts[1])} is apart from {min(parts[0])}. Likely causes: {'; or '.join(causes)}"
    )
    return f"{count} verified, which form {len(parts)} groups of {sizes} images", warning


def summarise_queries(queries: Sequence[str], verified: Iterable[NamePair]) -> tuple[str, str]:
    """A summary, and a warning if some queries have no verified pair in the map."""
    count, asked, lost = 0, set(queries), set(queries)
    for pair in filter(asked.intersection, verified):  # the output may hold the map's own pairs
        count += 1
        lost.difference_update(pair)
    warning = f"{len(lost)} queries have no verified pair, such as {min(lost)}" if lost else ""
    return f"{count} verified, for {len(queries) - len(lost)} of {len(queries)} queries", warning
