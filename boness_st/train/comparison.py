"""Whether fine-tuning helped: the first and the final weights on warped validation images."""

import math
from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ..evaluate import evaluate, load_descriptor, table
from ..evaluate.report import WARP_METRICS, by_photograph
from ..evaluate.warps import TOP_K, warped_pairs
from .tasks.base import Data

REPORT = "comparison.md"
CANNOT_TELL = "It cannot be told whether fine-tuning helped"
T_QUANTILES = {5: 4.0, 7: 3.3, 10: 2.9, 20: 2.6, 40: 2.5}
"""From each count of photographs on, the multiple of a standard error that chance exceeds with a
probability of 1.7%, by Student's t. For any of three metrics, that makes 5%. Fewer
photographs may all change alike by chance, which gives an error of zero."""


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
