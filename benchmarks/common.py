"""What the benchmarks share: the sets, the peers, and paired differences as tables."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from boness_st.evaluate import PairSet, Result, peer, read_pairs
from boness_st.evaluate.methods import Method
from boness_st.evaluate.metrics import paired_difference
from boness_st.evaluate.report import markdown_table
from boness_st.matching.options import PLAIN

DOCS = Path(__file__).parents[1] / "docs"
BUDGETS = 2048, 512
PEER_FILES = {"disk": "disk", "aliked": "aliked-n16", "keynet": "keynet", "xfeat": "xfeat"}
FULL = dict.fromkeys(PLAIN, True)
STEPS = {
    "mutual matches": PLAIN,
    "filtered": PLAIN | {"filter": True},
    "aligned": PLAIN | {"filter": True, "align": True},
    "readmitted, refined": FULL | {"verdict": False, "search": False},
    "with the verdict": FULL | {"search": False},
    "with the search": FULL,
}
Sets = tuple[str, ...]


def read_set(data: Path, name: str) -> PairSet:
    """The poses of `indoor` are coarse, so it takes an essential matrix at 2 px."""
    pairs = read_pairs(data / "pairs" / name)
    return replace(pairs, model="essential", threshold=2.0) if name == "indoor" else pairs


def load_peer(weights: Path, name: str) -> Method:
    return peer(name, weights / f"{PEER_FILES[name]}.safetensors" if name in PEER_FILES else None)


class Results(list[Result]):
    def names(self) -> list[str]:
        return list(dict.fromkeys(result.detector for result in self))

    def values(self, detector: str, sets: Sets, top_k: int, what: str = "error") -> np.ndarray:
        """A figure in per cent for each pair of some sets."""
        item = [r for r in self if (r.detector, r.top_k) == (detector, top_k) and r.dataset in sets]
        return np.concatenate(
            [r.accuracies() if what == "error" else 100 * r.scores[what].mean(1) for r in item]
        )

    def lead(
        self, first: str, second: str, sets: Sets, what: str = "error", among: Any = ...
    ) -> list[tuple[float, float]]:
        """The paired difference and its standard error, at each budget. `among` selects pairs."""
        both = first, second
        return [
            paired_difference(*(self.values(name, sets, k, what)[among] for name in both))
            for k in BUDGETS
        ]


def shown(leads: list[tuple[float, float]]) -> str:
    return " / ".join(f"{mean:+.1f} ± {error:.1f}" for mean, error in leads)


def columns_of(results: Results, pooled: Sets) -> dict[str, Sets]:
    return {result.dataset: (result.dataset,) for result in results} | {"pooled": pooled}


def overview(results: Results, columns: dict[str, Sets], title: str = "detector") -> str:
    """mAA at both budgets, with each column's number of pairs."""
    names = results.names()
    counts = (len(results.values(names[0], sets, BUDGETS[0])) for sets in columns.values())
    rows = [[title, *(f"{name} ({count:,})" for name, count in zip(columns, counts, strict=True))]]
    for name in names:
        cells = (
            [results.values(name, sets, k).mean() for k in BUDGETS] for sets in columns.values()
        )
        rows.append([name, *(f"{many:.1f} / {few:.1f}" for many, few in cells)])
    return markdown_table(rows)


def comparisons(results: Results, rivals: list[tuple[str, str]], columns: dict[str, Sets]) -> str:
    rows = [
        [f"{a} − {b}", *(shown(results.lead(a, b, sets)) for sets in columns.values())]
        for a, b in rivals
    ]
    return markdown_table([["difference", *columns], *rows])
