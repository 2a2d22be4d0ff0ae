"""How a run is doing: validation metrics, the log, the curves, and whether fine-tuning helped."""

import json
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from torch import Tensor

from .._support.files import write_atomically
from ..evaluate import evaluate, load_descriptor, table
from ..evaluate.report import WARP_METRICS, by_photograph
from ..evaluate.warps import TOP_K, warped_pairs
from ..pictures import new_figure, save_figure
from .tasks.base import Data, Outcome

LOG = "log.jsonl"
CURVES = "curves.png"
REPORT = "comparison.md"
CANNOT_TELL = "It cannot be told whether fine-tuning helped"
T_QUANTILES = {5: 4.0, 7: 3.3, 10: 2.9, 20: 2.6, 40: 2.5}
"""From each count of photographs on, the multiple of a standard error that chance exceeds with a
probability of 1.7%, by Student's t. For any of three metrics, that makes 5%. Fewer
photographs may all change alike by chance, which gives an error of zero."""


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


def compare(models: Mapping[str, Any], data: Data, *, own_descriptors: bool) -> str:
    """A table of the two `models`, and a sentence on whether the second is better."""
    if set(data.validation) & set(data.training):
        return f"{CANNOT_TELL}: there were too few photographs to keep any for validation."
    with TemporaryDirectory() as folder:
        try:
            pairs = warped_pairs("validation", data.validation, Path(folder), data.options)
        except ValueError as cause:
            return f"{CANNOT_TELL}: {cause}. About one photograph in twenty is kept for that."
        descriptor = None if own_descriptors else load_descriptor("compact", None)
        device = data.processes.device
        first, final = evaluate([pairs], models, descriptor, top_k=[TOP_K], seeds=1, device=device)
    count = len(set(final.scenes))
    if count < min(T_QUANTILES):
        return f"{table([first, final])}\n\n{CANNOT_TELL} from only {count} photographs."
    limit = min(multiple for least, multiple in T_QUANTILES.items() if least <= count)
    changes: dict[float, list[str]] = {1: [], -1: []}
    for name, (_, better) in WARP_METRICS.items():
        _, difference, error = by_photograph(name, final, first)
        if abs(difference) > limit * error:
            changes[math.copysign(1, better * difference)].append(name)
    return f"{table([first, final])}\n\n{conclusion(changes[1], changes[-1])}"


def conclusion(better: list[str], worse: list[str]) -> str:
    gains, losses = " and ".join(better), " and ".join(worse)
    if better and worse:
        return f"{CANNOT_TELL}: it improved {gains}, but worsened {losses}."
    if better:
        return f"Fine-tuning helped: it improved {gains}, and worsened nothing beyond chance."
    if worse:
        return f"Fine-tuning did harm: it worsened {losses}, and improved nothing beyond chance."
    return f"{CANNOT_TELL}: no difference is beyond chance."
