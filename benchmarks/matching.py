"""The accuracy of detectors with their descriptors and of `match`, for docs/matching-results.md.

Features and scores are kept in --work, so a second run repeats only what changed.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

from boness_st import Extractor
from boness_st.evaluate import PairSet, evaluate
from boness_st.evaluate.metrics import paired_difference
from boness_st.evaluate.report import markdown_table
from boness_st.matching.options import PLAIN
from common import (
    BUDGETS,
    FULL,
    STEPS,
    Results,
    columns_of,
    comparisons,
    load_peer,
    overview,
    read_set,
    shown,
)

SETS = "imcpt", "strecha", "multiview", "kitti", "indoor", "oxford"
TUNED_ON = "reichstag", "sacre_coeur", "castle", "entry", "temple", "kitti"
"""These scenes were used to tune the pipeline's constants."""
RUNS = {
    "ours": ("ours", PLAIN),
    **{name: (name, PLAIN) for name in ("aliked", "disk", "xfeat", "sift")},
    "sift, ratio 0.85": ("sift", PLAIN | {"ratio": 0.85}),
    "match": ("ours", FULL),
    "match, no search": ("ours", STEPS["with the verdict"]),
    **{f"{name}, our pipeline": (name, STEPS["with the verdict"]) for name in ("aliked", "disk")},
}


def score(
    label: str,
    name: str,
    options: dict,
    sets: list[PairSet],
    arguments: argparse.Namespace,
    budgets: tuple = BUDGETS,
) -> Results:
    if name == "ours":
        method = Extractor("compact", arguments.compact, weights="refined")
    else:
        method = load_peer(arguments.data / "weights", name)
    cache = arguments.work / "cache"
    return Results(
        evaluate(sets, {label: method}, None, top_k=budgets, seeds=1, cache=cache, **options)
    )


def on_other_scenes(results: Results, sets: list[PairSet], first: str, second: str) -> str:
    """The lead on the pairs that were not used to tune the pipeline's constants."""
    pairs = [pair for item in sets[:4] for pair in item.pairs]
    other = np.array([not any(s in str(pair.first.path) for s in TUNED_ON) for pair in pairs])
    leads = results.lead(first, second, SETS[:4], among=other)
    return f"{first} − {second} on the {other.sum()} pairs of other scenes: {shown(leads)}"


def rejections(results: Results) -> str:
    lines = []
    for top_k in BUDGETS:
        right = results.values("ours", SETS[:5], top_k) > 0
        rejected = results.values("match", SETS[:5], top_k, "rejected")[right] > 0
        lines.append(
            f"At {top_k}: {rejected.sum()} rejected, of {right.sum()} within 10° when plain."
        )
    return "\n".join(lines)


def steps(sets: list[PairSet], arguments: argparse.Namespace) -> str:
    """What each step gains, on every third pair."""
    some = [replace(item, pairs=item.pairs[::3]) for item in sets[:4]]
    rows, before = [["step", f"mAA ({sum(len(item.pairs) for item in some)} pairs)", "gain"]], None
    for label, options in STEPS.items():
        now = score(label, "ours", options, some, arguments, BUDGETS[:1]).values(
            label, SETS, BUDGETS[0]
        )
        gain = "" if before is None else shown([paired_difference(now, before)])
        rows.append([label, f"{now.mean():.1f}", gain])
        before = now
    return markdown_table(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that docs/development.md describes")
    parser.add_argument("--work", type=Path, default=Path("runs/results"))
    parser.add_argument("--compact", help="other weights for our descriptor")
    parser.add_argument("--only", nargs="+", choices=[*RUNS, "steps"], help="to share the work out")
    arguments = parser.parse_args()
    sets, results = [read_set(arguments.data, name) for name in SETS], Results()
    for label in arguments.only or [*RUNS, "steps"]:
        if label == "steps":
            print(steps(sets, arguments), end="\n\n")
        else:
            results += score(label, *RUNS[label], sets, arguments)
    if not results:
        return
    plain, full = columns_of(results, SETS[:3]), columns_of(results, SETS[:4])
    print(overview(results, plain | {"with kitti": SETS[:4]}, "features"), end="\n\n")
    if not arguments.only:
        peers = [label for label in RUNS if RUNS[label][0] != "ours"]
        print(comparisons(results, [("ours", name) for name in peers[:5]], plain), end="\n\n")
        rivals = [("match", "aliked"), *(("match, no search", n) for n in ("aliked", *peers[5:]))]
        print(comparisons(results, rivals, full))
        print("", on_other_scenes(results, sets, "match", "aliked"), rejections(results), sep="\n")


if __name__ == "__main__":
    main()
