"""Results as a table, as JSON and as curves."""

import json
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np

from ..pictures.plots import new_figure, plain_text, save_figure
from .metrics import paired_difference
from .runner import Result

FORMAT = "boness-st-results"
VERSION = 1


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
        row |= {
            f"{name} mAA": float(result.accuracies(name).mean())
            for name in ("rotation", "translation")
        }
    else:
        row["median corner error"] = float(np.median(scores["error"]))
        row["repeatability"] = 100 * float(scores["repeatability"].mean())
        row["MMA"] = 100 * float(scores["mma"].mean())
    return row | {"inliers": float(scores["inliers"].mean())}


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
    """Markdown: a table for each set and budget, with paired differences from its first row."""
    parts = []
    for group in grouped(results):
        first = group[0]
        names = list(summary(first, first))[3:]
        rows = [["detector", "mAA", "difference", *names, "ratio", "threshold"]]
        for result in group:
            row = summary(result, first)
            paired = (
                "" if result is first else f"{row['difference']:+.1f} ± {row['standard error']:.1f}"
            )
            settings = f"{result.options.ratio:g}", f"{result.options.inlier_threshold:g}"
            cells = (f"{row[name]:.1f}" for name in names)
            rows.append([_escaped(result.detector), f"{result.maa:.1f}", paired, *cells, *settings])
        count, model = len(first.scores["error"]), first.options.model
        title = f"{_escaped(first.dataset)}: {count} pairs, {first.top_k} keypoints, {model}"
        parts.append(f"{title}\n\n{markdown_table(rows)}")
    return "\n\n".join(parts)


def to_json(results: Iterable[Result]) -> str:
    """Every metric and every pair's scores. What is not finite is null."""
    entries = [
        {
            "dataset": result.dataset,
            "detector": result.detector,
            "top_k": result.top_k,
            "pairs": len(result.scores["error"]),
            "baseline": group[0].detector,
            "options": asdict(result.options) | {"threshold": result.options.inlier_threshold},
            "summary": {
                k: v if math.isfinite(v) else None for k, v in summary(result, group[0]).items()
            },
            "scores": {k: np.ma.masked_invalid(v).tolist() for k, v in result.scores.items()},
        }
        for group in grouped(results)
        for result in group
    ]
    return json.dumps(
        {"format": FORMAT, "format_version": VERSION, "results": entries}, allow_nan=False
    )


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
