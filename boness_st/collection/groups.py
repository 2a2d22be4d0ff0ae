"""The groups of images that verified pairs join, and a run's summary of them."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Generic, TypeVar

from .match_files import NamePair

T = TypeVar("T", bound=Hashable)


class GroupsWarning(UserWarning):
    """No verified pair joins some of the images to the others."""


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
