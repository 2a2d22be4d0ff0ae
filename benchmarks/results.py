"""Write docs/results.md and its curves: our detectors, every peer, and three claims of the paper.

Features, scores and training runs are kept in --work, so a second run repeats only what changed.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

from boness_st import BoNeSSST
from boness_st.evaluate import Result, draw_curves, evaluate, load_descriptor
from boness_st.evaluate.report import markdown_table
from boness_st.train import PRESETS, LabelOptions, RunOptions, train
from common import (
    BUDGETS,
    DOCS,
    PEER_FILES,
    Results,
    columns_of,
    comparisons,
    load_peer,
    overview,
    read_set,
    shown,
)

SETS = "imcpt", "strecha", "multiview", "indoor", "oxford"
POOLED = SETS[:3]
OURS = "paper", "default", "refined"
HALVED = "refined, bfloat16"
WITH_TFEAT = "shi-tomasi", "disk", "aliked", "default", "refined"
WITH_CURVES = "shi-tomasi", "ness-st", "default", "refined"
RIVALS = [("refined", "disk"), ("refined", "aliked")]
HALF_A = "reichstag", "sacre_coeur", "castle", "temple", "lund_door", "buddha"
"""These scenes are one half of the pooled sets, and the rest the other."""
COMPARED = {name: (name,) for name in POOLED} | {"pooled": POOLED}

# The light network on the paper's labels and loss; its best n shrinks with the crop's area.
SHORT = replace(
    PRESETS["default"],
    network="light",
    invert=0.0,
    consistency=0.0,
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


def halves(results: Results, data: Path) -> str:
    """The lead of `default` over NeSS-ST on each half of the pooled scenes."""
    scenes = [pair.first.path.parent.name for name in POOLED for pair in read_set(data, name).pairs]
    in_a = np.array([scene.startswith(HALF_A) for scene in scenes])
    rows = [["scenes", "pairs", "default − ness-st"]]
    for label, item in (("half A", in_a), ("half B", ~in_a)):
        leads = results.lead("default", "ness-st", POOLED, among=item)
        rows.append([label, f"{item.sum():,}", shown(leads)])
    for name in SETS[3:]:
        count = len(read_set(data, name).pairs)
        rows.append([name, str(count), shown(results.lead("default", "ness-st", (name,)))])
    return markdown_table(rows)


def short_run(name: str, data: Path, work: Path) -> BoNeSSST:
    """One of the ablations, trained unless it is there already."""
    run = RunOptions(precision="bfloat16", resume=True, report_every=SHORT.steps)
    train(data / "photos", work / name, ABLATIONS[name], run)
    return BoNeSSST(weights=work / name)


def evaluate_set(name: str, data: Path, work: Path, *, tfeat: bool = False) -> list[Result]:
    """Every detector on one set, and the short runs whose claims it judges; with TFeat, a few."""
    weights = data / "weights"
    detectors = {key: load_peer(weights, key) for key in ("shi-tomasi", "sift", *PEER_FILES)}
    detectors["ness-st"] = BoNeSSST(weights=weights / "ness-st-beta2.pt")
    detectors |= {key: BoNeSSST(weights=key) for key in OURS}
    detectors[HALVED] = BoNeSSST(weights="refined", precision="bfloat16")
    if tfeat:
        detectors = {key: detectors[key] for key in WITH_TFEAT}
    elif variants := [variant for _, variant, sets, _ in CLAIMS if name in sets]:
        detectors |= {key: short_run(key, data, work) for key in ("short run", *variants)}
    pairs = read_set(data, name)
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
    template = Path(__file__).with_name("results.template.md").read_text("utf-8")
    page = template.format(
        steps=SHORT.steps,
        overview=overview(
            Results(r for r in results if r.detector not in ABLATIONS), columns_of(results, POOLED)
        ),
        comparisons=comparisons(
            results,
            [("default", "ness-st"), ("paper", "shi-tomasi"), *RIVALS, (HALVED, "refined")],
            COMPARED,
        ),
        halves=halves(results, arguments.data),
        tfeat_overview=overview(tfeat, COMPARED),
        tfeat_comparisons=comparisons(tfeat, [("default", "shi-tomasi"), *RIVALS], COMPARED),
        claims=claims(results),
    )
    (DOCS / "results.md").write_text(page, "utf-8")
    drawn = [r for r in results if r.dataset in SETS[:2] and r.detector in WITH_CURVES]
    draw_curves(drawn, DOCS / "figures/curves.png")


if __name__ == "__main__":
    main()
