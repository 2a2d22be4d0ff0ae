"""`--neighbours`: pair each image with its most similar ones."""

from collections.abc import Sequence

from .matcher import Matcher
from .pairs import NamePair
from .retrieval import Retrieval
from .run import Run
from .similarity import unordered


def neighbour_pairs(
    matcher: Matcher, names: Sequence[str], map_names: Sequence[str] | None, count: int, run: Run
) -> list[NamePair]:
    """Each image with its `count` most similar ones: among the others, or in the map."""
    database = names if map_names is None else map_names
    digests = [[matcher.digests[name] for name in side] for side in (names, map_names or ())]
    folder = run.journal.scratch(count, digests)
    retrieval = Retrieval(database, matcher.descriptors, folder, run.processes)
    if map_names is not None:
        places = retrieval.search(names, count)[1].tolist()
        return [(name, database[j]) for name, row in zip(names, places, strict=True) for j in row]
    places = retrieval.search(names, count + 1)[1].tolist()  # an image finds itself too
    others = ([(i, j) for j in row if j != i][:count] for i, row in enumerate(places))
    return [(names[i], names[j]) for i, j in unordered(pair for row in others for pair in row)]
