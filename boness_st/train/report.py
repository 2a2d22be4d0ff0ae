"""How a run is doing: validation metrics, the log and the curves."""

import json
import math
from collections.abc import Callable, Iterable, Sequence
from importlib.util import find_spec
from pathlib import Path

import torch
from torch import Tensor

from .._support.files import write_atomically
from ..pictures import new_figure, save_figure
from .tasks.base import Outcome

LOG = "log.jsonl"
CURVES = "curves.png"


def rank_correlation(a: Tensor, b: Tensor) -> float:
    """Spearman's, with ties sharing their rank. NaN where it has no meaning."""
    if len(a) < 2:
        return math.nan
    return float(torch.corrcoef(torch.stack([_ranks(a.cpu()), _ranks(b.cpu())]))[0, 1])


def _ranks(values: Tensor) -> Tensor:
    _, which, counts = values.unique(return_inverse=True, return_counts=True)
    return (counts.cumsum(0).double() - (counts + 1) / 2)[which]


@torch.no_grad()
def validation_metrics(
    loss: Callable[[Tensor], Outcome], batches: Iterable[Tensor]
) -> dict[str, float]:
    """The loss, and how well the predictions rank the salient keypoints."""
    total, images, predicted, labels = zip(*map(loss, batches), strict=True)
    metrics = {
        "held_back_loss": float(torch.stack(total).sum() / torch.stack(images).sum()),
        "rank_correlation": rank_correlation(torch.cat(predicted), torch.cat(labels)),
    }
    return {name: value for name, value in metrics.items() if math.isfinite(value)}


def _title(key: str) -> str:
    return key.replace("held_back", "validation").replace("_", " ")


def describe_row(row: dict[str, float]) -> str:
    """One row of the history, as a line to print."""
    return ", ".join(f"{_title(name)} {round(value, 3)}" for name, value in row.items())


def write_history(folder: Path, history: Sequence[dict[str, float]]) -> None:
    """The log, and the curves too if matplotlib is there."""
    write_atomically(folder / LOG, "".join(json.dumps(row) + "\n" for row in history))
    if find_spec("matplotlib") is None:
        return
    panels = [["loss", "held_back_loss"], ["rank_correlation"], ["pose_maa"]]
    panels = [names for names in panels if any(names[0] in row for row in history)]
    if not panels:
        return
    figure, axes = new_figure(len(panels))
    for panel, names in zip(axes, panels, strict=True):
        for name in names:
            rows = [row for row in history if name in row]
            panel.plot([r["step"] for r in rows], [r[name] for r in rows], ".-", label=_title(name))
        panel.set_xlabel("step")
        panel.legend()
    save_figure(figure, folder / CURVES)
