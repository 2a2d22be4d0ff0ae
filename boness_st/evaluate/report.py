"""Results as a table, as JSON and as curves."""

import json
import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np

from ..pictures import new_figure, plain_text, save_figure
from .metrics import paired_difference
from .runner import Result, Scores

FORMAT = "boness-st-results"
VERSION = 2
"""Version 2 no longer lists the options `track` and `decluster`, which had no effect."""

WARP_LIMITS = np.arange(1, 11) / 5
"""In pixels. A known warp is easy, so its homography is held to finer thresholds."""
WARP_METRICS: dict[str, tuple[Callable[[Scores], np.ndarray], int]] = {
    "repeatability": (lambda scores: 100 * scores["repeatability"], 1),
    "localisation error": (lambda scores: scores["localisation"], -1),
    "homography accuracy": (lambda s: 100 * (s["error"][..., None] <= WARP_LIMITS).mean(-1), 1),
}
"""Each with the sign of a change for the better."""


def grouped(results: Iterable[Result]) -> list[list[Result]]:
    """The results of each set and budget. The first of a group is its baseline."""
    groups: dict[tuple[str, int], list[Result]] = {}
    for result in results:
        groups.setdefault((result.dataset, result.top_k), []).append(result)
    return list(groups.values())


def summary(result: Result, baseline: Result) -> dict[str, float]:
    """The metrics of one row. Accuracies are in per cent."""
    scores = result.scores
    difference, error = paired_difference(result.accuracies(), baseline.accuracies())
    row = {"mAA": result.maa, "difference": difference, "standard error": error}
    if "rotation" in scores:
        for name in ("rotation", "translation"):
            row[f"{name} mAA"] = float(result.accuracies(name).mean())
    else:
        row["median corner error"] = float(np.median(scores["error"]))
        row["repeatability"] = 100 * float(scores["repeatability"].mean())
        row["MMA"] = 100 * float(scores["mma"].mean())
    for name in WARP_METRICS if result.warped else ():
        keys = name, f"{name}, difference", f"{name}, standard error"
        row |= dict(zip(keys, by_photograph(name, result, baseline), strict=True))
    return row | {"inliers": float(scores["inliers"].mean())}


def by_photograph(metric: str, result: Result, baseline: Result) -> tuple[float, float, float]:
    """The mean of one of `WARP_METRICS`, its difference, and the standard error over images."""
    scenes = np.array(result.scenes)
    ours, theirs = (
        np.array([values[scenes == scene].mean() for scene in np.unique(scenes)])
        for values in (WARP_METRICS[metric][0](each.scores) for each in (result, baseline))
    )
    return float(ours.mean()), *paired_difference(ours, theirs)


def _warp_table(group: list[Result]) -> str:
    first = group[0]
    rows = [["detector", *(x for name in WARP_METRICS for x in (name, "difference"))]]
    for result in group:
        rows.append([_escaped(result.detector)])
        for name, digits in zip(WARP_METRICS, (1, 3, 1), strict=True):
            mean, difference, error = by_photograph(name, result, first)
            paired = f"{difference:+.{digits}f} ± {error:.{digits}f}"
            rows[-1] += [f"{mean:.{digits}f}", "" if result is first else paired]
    title = f"{_escaped(first.dataset)}: {len(first.scenes)} warps of {len(set(first.scenes))} "
    title += f"images, {first.top_k} keypoints, with standard errors over images"
    return f"{title}\n\n{markdown_table(rows)}"


def over_scenes(results: Iterable[Result]) -> dict[int, dict[str, dict[str, float]]]:
    """By budget and detector, the mean over scenes, and its difference from the first detector's.

    Each scene counts once, however many pairs it has.
    """
    means: dict[int, dict[str, dict[tuple[str, str], float]]] = {}
    for result in (each for each in results if not each.warped):
        scenes = {(result.dataset, name): a.mean() for name, a in result.by_scene().items()}
        means.setdefault(result.top_k, {}).setdefault(result.detector, {}).update(scenes)
    summaries: dict[int, dict[str, dict[str, float]]] = {}
    for top_k, detectors in means.items():
        common = sorted(set.intersection(*map(set, detectors.values())))
        values = {name: np.array([of[scene] for scene in common]) for name, of in detectors.items()}
        for name, maas in values.items() if common else ():
            difference, error = paired_difference(maas, next(iter(values.values())))
            row = {"mAA": float(maas.mean()), "difference": difference, "standard error": error}
            summaries.setdefault(top_k, {})[name] = row | {"scenes": len(common)}
    return summaries


def markdown_table(rows: Sequence[Sequence[str]]) -> str:
    """Aligned, so that it also reads well in a terminal. The first row is the header."""
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    rule = ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])]
    lines = (
        [row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]
        for row in (rows[0], rule, *rows[1:])
    )
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _escaped(text: str) -> str:
    return re.sub(r"([\\`*_|<>\[\]&])", r"\\\1", " ".join(text.split()))


def table(results: Iterable[Result]) -> str:
    """Markdown: a table for each set and budget, with paired differences from its first row.

    With several scenes, the mean over all sets' scenes follows.
    """
    results, parts = list(results), []
    for group in grouped(results):
        first = group[0]
        if first.warped:
            parts.append(_warp_table(group))
            continue
        names = list(summary(first, first))[3:]
        rows = [["detector", "mAA", "difference", *names, "ratio", "threshold"]]
        for result in group:
            row = summary(result, first)
            paired = "" if result is first else _paired(row)
            settings = f"{result.options.ratio:g}", f"{result.options.inlier_threshold:g}"
            cells = (f"{row[name]:.1f}" for name in names)
            rows.append([_escaped(result.detector), f"{result.maa:.1f}", paired, *cells, *settings])
        count, model = len(first.scores["error"]), first.options.model
        title = f"{_escaped(first.dataset)}: {count} pairs, {first.top_k} keypoints, {model}"
        parts.append(f"{title}\n\n{markdown_table(rows)}")
    for top_k, rows_by_name in over_scenes(results).items():
        count = int(next(iter(rows_by_name.values()))["scenes"])
        rows = [["detector", "mAA", "difference"]]
        for number, (name, row) in enumerate(rows_by_name.items()):
            rows.append([_escaped(name), f"{row['mAA']:.1f}", _paired(row) if number else ""])
        title = f"mean over {count} scenes, with standard errors over scenes: {top_k} keypoints"
        if count > 1:
            parts.append(f"{title}\n\n{markdown_table(rows)}")
    return "\n\n".join(parts)


def _paired(row: dict[str, float]) -> str:
    return f"{row['difference']:+.1f} ± {row['standard error']:.1f}"


def to_json(results: Iterable[Result]) -> str:
    """Every metric and every pair's scores. What is not finite is null."""
    results = list(results)
    entries = [
        {
            "dataset": result.dataset,
            "detector": result.detector,
            "top_k": result.top_k,
            "pairs": len(result.scores["error"]),
            "baseline": group[0].detector,
            "options": asdict(result.options) | {"threshold": result.options.inlier_threshold},
            "summary": _finite(summary(result, group[0])),
            "scenes": list(result.scenes),
            "scores": {k: np.ma.masked_invalid(v).tolist() for k, v in result.scores.items()},
        }
        for group in grouped(results)
        for result in group
    ]
    by_scenes = [
        {"detector": name, "top_k": top_k} | _finite(row)
        for top_k, rows in over_scenes(results).items()
        for name, row in rows.items()
    ]
    content = {"format": FORMAT, "format_version": VERSION, "results": entries}
    return json.dumps(content | {"mean over scenes": by_scenes}, allow_nan=False)


def _finite(row: dict[str, float]) -> dict[str, float | None]:
    return {name: value if math.isfinite(value) else None for name, value in row.items()}


def draw_curves(results: Iterable[Result], path: Path) -> None:
    """The share of pairs within each error, with a panel for each set and budget."""
    groups = grouped(results)
    columns = min(len(groups), max(2, len({group[0].top_k for group in groups})))
    figure, axes = new_figure(columns, math.ceil(len(groups) / columns))
    limits = np.linspace(0, 10, 101)
    for panel, group in zip(axes, groups, strict=False):
        for result in group:
            shares = 100 * (result.scores["error"].reshape(-1, 1) <= limits).mean(0)
            panel.plot(limits, shares, label=plain_text(result.detector), linewidth=1.2)
        unit = "pose error (degrees)" if "rotation" in group[0].scores else "corner error (px)"
        title = plain_text(f"{group[0].dataset}, {group[0].top_k} keypoints")
        panel.set(title=title, xlabel=unit, ylabel="pairs within it (%)")
    for panel in axes[len(groups) :]:
        panel.remove()
    axes[0].legend(fontsize=8)
    save_figure(figure, path)
