"""Write docs/matching-results.md: `match` beside ALIKED, and beside an earlier release.

Features and scores are kept in --work, so a second run repeats only what changed.
"""

from dataclasses import replace
from importlib import import_module
from pathlib import Path
from types import ModuleType

import boness_st
from boness_st.evaluate import PairSet, Result
from boness_st.evaluate.pairs import ImageFile, ImagePair
from boness_st.matching.options import PLAIN
from boness_st.pictures.draw import save_picture
from common import (
    BUDGETS,
    FULL,
    POSE_SETS,
    Results,
    data_parser,
    load_baseline,
    load_release,
    overlaid,
    read_rgb,
    read_set,
    write_page,
)

PAIRS_PER_SCENE = 50


def score(
    package: ModuleType, label: str, method: object, sets: list[PairSet], cache: Path, options: dict
) -> list[Result]:
    """With this package's own code. Without a `method`, its `refined` with `compact`."""
    evaluation = import_module(f"{package.__name__}.evaluate")
    method = method or package.Extractor("compact", weights="refined")
    results = []
    for pairs in sets:
        pose = import_module(f"{package.__name__}.evaluate.metrics").Pose
        images = import_module(f"{package.__name__}.evaluate.pairs")
        image = getattr(images, "ImageFile", None) or images.Shot
        pair = getattr(images, "ImagePair", None) or images.Pair
        converted = [pair(image(*a), image(*b), pose(*truth)) for a, b, truth in pairs.pairs]
        theirs = evaluation.PairSet(pairs.name, converted, pairs.model, pairs.threshold)
        found = evaluation.evaluate(
            [theirs], {label: method}, None, top_k=BUDGETS, seeds=1, cache=cache, **options
        )
        results += [
            Result(r.dataset, label, r.top_k, r.options, r.scores, pairs.scenes) for r in found
        ]
    return results


def stamped(pairs: PairSet, folder: Path) -> PairSet:
    """The same pairs, with one date stamp on every image."""

    def copy(image: ImageFile) -> ImageFile:
        path = folder.joinpath(*image.path.with_suffix(".png").parts[-2:])
        if not path.exists():
            save_picture(overlaid(read_rgb(image.path), "stamp"), path)
        return image._replace(path=path)

    return replace(pairs, pairs=[ImagePair(copy(a), copy(b), truth) for a, b, truth in pairs.pairs])


def main() -> None:
    parser = data_parser(__doc__)
    parser.add_argument("--against", type=Path, required=True, help="a checkout of a release")
    arguments = parser.parse_args()
    sets = [read_set(arguments.data, name, PAIRS_PER_SCENE) for name in POSE_SETS]
    aliked, release = (
        load_baseline(arguments.data / "weights", "aliked"),
        load_release(arguments.against),
    )
    earlier, no_search = f"match in {release.__version__}", FULL | {"search": False}
    runs = {
        earlier: (release, None, FULL),
        "ALIKED, plain": (boness_st, aliked, PLAIN),
        "ours, plain": (boness_st, None, PLAIN),
        "ALIKED, our stages, no search": (boness_st, aliked, no_search),
        "match, no search": (boness_st, None, no_search),
        "match": (boness_st, None, FULL),
    }
    results = Results()
    for label, (package, method, options) in runs.items():
        results += score(package, label, method, sets, arguments.work / "cache", options)
    marked = [stamped(pairs, arguments.work / "stamped") for pairs in sets]
    results += score(boness_st, "match, stamped", None, marked, arguments.work / "cache", FULL)
    rivals = [
        ("match", earlier),
        ("match", "ALIKED, plain"),
        ("match, no search", "ALIKED, our stages, no search"),
        ("ours, plain", "ALIKED, plain"),
        ("match, stamped", "match"),
    ]
    write_page(
        "matching-results",
        per_scene=PAIRS_PER_SCENE,
        overview=results.overview("two images to a pose"),
        differences=results.differences(rivals),
        scenes=results.each_scene(*rivals[0]),
    )


if __name__ == "__main__":
    main()
