"""Write docs/results.md and its figures: our weights, every peer, and three claims of the paper.

Features, scores and training runs are kept in --work, so a second run repeats only what changed.
"""

import argparse
import json
from dataclasses import replace
from pathlib import Path

import numpy as np

from boness_st import BoNeSSST
from boness_st.evaluate import Result, draw_curves, evaluate, load_descriptor, peer, read_pairs
from boness_st.evaluate.metrics import paired_difference
from boness_st.evaluate.report import markdown_table, table
from boness_st.pictures.plots import new_figure, save_figure
from boness_st.train import PRESETS, LabelOptions, RunOptions, train

DOCS = Path(__file__).parents[1] / "docs"
SETS = "imcpt", "strecha", "multiview", "indoor", "oxford"
POOLED = SETS[:3]
BUDGETS = 2048, 512
OURS = "paper", "default", "refined"
HALVED = "refined, bfloat16"
WITH_TFEAT = "shi-tomasi", "disk", "aliked", "default", "refined"
RIVALS = [("refined", "disk"), ("refined", "aliked")]
PEERS = {"disk": "disk", "aliked": "aliked-n16", "keynet": "keynet", "xfeat": "xfeat"}

# The light network on the paper's labels and loss; its best n shrinks with the crop's area.
SHORT = replace(
    PRESETS["default"],
    steps=600,
    batch_size=6,
    salient=0.005,
    fade=0.0,
    best=280,
    loss="squared",
    labels=LabelOptions(views=24),
)
ABLATIONS = {
    "short run": SHORT,
    "no noise threshold": replace(SHORT, noise=0.0),
    "no measurement rule": replace(
        SHORT, labels=replace(SHORT.labels, subpixel=False, failure=False)
    ),
    "beta 1.414": replace(SHORT, labels=replace(SHORT.labels, beta=1.414)),
}
CLAIMS = (
    ("The noise threshold helps", "no noise threshold", ("imcpt",), "error"),
    ("The measurement rule helps", "no measurement rule", ("imcpt",), "error"),
    ("β raises repeatability", "beta 1.414", ("oxford",), "repeatability"),
)


class Results(list[Result]):
    def detectors(self) -> list[str]:
        """All but the short runs."""
        return list(dict.fromkeys(r.detector for r in self if r.detector not in ABLATIONS))

    def values(
        self, detector: str, sets: tuple[str, ...], top_k: int, what: str = "error"
    ) -> np.ndarray:
        """A figure in per cent for each pair of some sets."""
        own = [r for r in self if (r.detector, r.top_k) == (detector, top_k) and r.dataset in sets]
        return np.concatenate(
            [r.accuracies() if what == "error" else 100 * r.scores[what].mean(1) for r in own]
        )

    def lead(
        self, first: str, second: str, sets: tuple[str, ...], what: str = "error"
    ) -> list[tuple[float, float]]:
        """The paired difference and its standard error, at each budget."""
        return [
            paired_difference(*(self.values(name, sets, k, what) for name in (first, second)))
            for k in BUDGETS
        ]


def shown(leads: list[tuple[float, float]]) -> str:
    return " / ".join(f"{mean:+.1f} ± {error:.1f}" for mean, error in leads)


def overview(results: Results) -> str:
    names = results.detectors()
    columns = {r.dataset: (r.dataset,) for r in results} | {"pooled": POOLED}
    rows = [
        [
            "detector",
            *(f"{c} ({len(results.values(names[0], s, 512)):,})" for c, s in columns.items()),
        ]
    ]
    for name in names:
        cells = (
            [results.values(name, sets, k).mean() for k in BUDGETS] for sets in columns.values()
        )
        rows.append([name, *(f"{many:.1f} / {few:.1f}" for many, few in cells)])
    return markdown_table(rows)


def comparisons(results: Results, rivals: list[tuple[str, str]]) -> str:
    columns = [*((name,) for name in POOLED), POOLED]
    rows = [
        [f"{a} − {b}", *(shown(results.lead(a, b, sets)) for sets in columns)] for a, b in rivals
    ]
    return markdown_table([["difference", *POOLED, "pooled"], *rows])


def claims(results: Results) -> str:
    rows = [["claim", "against", "figure", "gain", "here"]]
    for claim, variant, sets, what in CLAIMS:
        leads = results.lead("short run", variant, sets, what)
        verdicts = (
            "held" if gain > 2 * error else "reversed" if gain < -2 * error else "not shown"
            for gain, error in leads
        )
        figure = f"{'mAA' if what == 'error' else what} on {sets[0]}"
        rows.append([claim, variant, figure, shown(leads), " / ".join(verdicts)])
    return markdown_table(rows)


def draw_accuracy_against_time(results: Results) -> None:
    times = json.loads((DOCS / "speed.json").read_text())
    times["ness-st"] = times["paper"]  # the same network
    figure, axes = new_figure(2, size=(4.6, 3.6))
    for panel, top_k in zip(axes, BUDGETS, strict=True):
        for name in results.detectors():
            at = times[name], results.values(name, POOLED, top_k).mean()
            ours = name in OURS
            panel.plot(*at, "o", color="tab:orange" if ours else "tab:gray")
            offset = (-5, 0) if name in ("ness-st", "sift") else (5, 0)
            panel.annotate(
                name,
                at,
                offset,
                textcoords="offset points",
                va="center",
                ha="right" if offset[0] < 0 else "left",
                weight="bold" if ours else None,
            )
        panel.set(xscale="log", xlabel="ms at 640x480, two CPU cores", ylabel="pose mAA")
        panel.set_title(f"{top_k:,} keypoints")
        panel.margins(0.14, 0.08)
    save_figure(figure, DOCS / "figures/accuracy-time.png")


def short_run(name: str, data: Path, work: Path) -> BoNeSSST:
    """One of the ablations, trained unless it is there already."""
    run = RunOptions(precision="bfloat16", resume=True, report_every=SHORT.steps)
    train(data / "photos", work / name, ABLATIONS[name], run)
    return BoNeSSST(weights=work / name)


def evaluate_set(name: str, data: Path, work: Path, *, tfeat: bool = False) -> list[Result]:
    """Every detector on one set, and the short runs whose claims it judges; with TFeat, a few."""
    weights = data / "weights"
    detectors = {"shi-tomasi": peer("shi-tomasi"), "sift": peer("sift")}
    detectors |= {key: peer(key, weights / f"{file}.safetensors") for key, file in PEERS.items()}
    detectors["ness-st"] = BoNeSSST(weights=weights / "ness-st-beta2.pt")
    detectors |= {key: BoNeSSST(weights=key) for key in OURS}
    detectors[HALVED] = BoNeSSST(weights="refined", precision="bfloat16")
    if tfeat:
        detectors = {key: detectors[key] for key in WITH_TFEAT}
    elif variants := [variant for _, variant, sets, _ in CLAIMS if name in sets]:
        detectors |= {key: short_run(key, data, work) for key in ("short run", *variants)}
    pairs = read_pairs(data / "pairs" / name)
    pairs = replace(pairs, model="essential", threshold=2.0) if name == "indoor" else pairs
    kind, file = ("tfeat", "tfeat-liberty") if tfeat else ("disk", "disk")
    descriptor = load_descriptor(kind, weights / f"{file}.safetensors")
    seeds = 3 if len(pairs.pairs) < 400 else 1  # many pairs average RANSAC's luck out themselves
    return evaluate(
        [pairs], detectors, descriptor, top_k=BUDGETS, seeds=seeds, cache=work / "cache"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that docs/development.md describes")
    parser.add_argument("--work", type=Path, default=Path("runs/results"))
    arguments = parser.parse_args()
    folders = arguments.data, arguments.work
    results = Results(r for name in SETS for r in evaluate_set(name, *folders))
    tfeat = Results(r for name in POOLED for r in evaluate_set(name, *folders, tfeat=True))
    shown_in_full = Results(r for r in results if r.detector not in (*ABLATIONS, HALVED))
    template = Path(__file__).with_name("results.template.md").read_text("utf-8")
    page = template.format(
        steps=SHORT.steps,
        overview=overview(results),
        comparisons=comparisons(
            results, [("default", "ness-st"), ("paper", "shi-tomasi"), *RIVALS, (HALVED, "refined")]
        ),
        tfeat_overview=overview(tfeat),
        tfeat_comparisons=comparisons(tfeat, [("default", "shi-tomasi"), *RIVALS]),
        claims=claims(results),
        details=table(r for r in shown_in_full if r.top_k == BUDGETS[0]),
    )
    (DOCS / "results.md").write_text(page, "utf-8")
    draw_curves([r for r in shown_in_full if r.dataset in SETS[:2]], DOCS / "figures/curves.png")
    draw_accuracy_against_time(shown_in_full)


if __name__ == "__main__":
    main()
