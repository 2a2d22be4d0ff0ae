"""What a run of matching achieved: the verified pairs, and the groups that they form."""

from collections.abc import Iterable, Sequence

from .._support.groups import Groups
from .pairs import NamePair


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
    """Likewise for queries, which need not join the map's images to each other."""
    count, asked, lost = 0, set(queries), set(queries)
    for pair in filter(asked.intersection, verified):  # the output may hold the map's own pairs
        count += 1
        lost.difference_update(pair)
    warning = f"{len(lost)} queries have no verified pair, such as {min(lost)}" if lost else ""
    return f"{count} verified, for {len(queries) - len(lost)} of {len(queries)} queries", warning
