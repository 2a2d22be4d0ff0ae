"""All that a run needs to go on after a kill, and its checkpoint file."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

from ..checkpoints.tensors import check_format, read_tensors, with_prefix, write_tensors
from ..checkpoints.weights import build_network, describe
from ..networks import Trainable
from .optimizers import Optimizers

FORMAT = "boness-st-training"
VERSION = 1
CHECKPOINT = "checkpoint.safetensors"


@dataclass
class State:
    """Random numbers are not here: they follow from the seed and the step."""

    network: Trainable
    optimizers: Optimizers
    scaler: torch.amp.GradScaler
    identity: dict[str, Any]  # what must not change when the run resumes
    step: int = 0
    seconds: float = 0.0
    history: list[dict[str, float]] = field(default_factory=list)

    def save(self, path: Path) -> None:
        tensors = {f"network.{name}": value for name, value in self.network.state_dict().items()}
        for number, optimizer in enumerate(self.optimizers):
            for index, values in optimizer.state_dict()["state"].items():
                tensors |= {f"optimizer.{number}.{index}.{k}": v for k, v in values.items()}
        run = {name: getattr(self, name) for name in ("identity", "step", "seconds", "history")}
        run["scaler"] = self.scaler.state_dict()
        metadata = {"format": FORMAT, "format_version": str(VERSION), "run": json.dumps(run)}
        write_tensors(path, tensors, metadata | describe(self.network))

    def restore(self, path: Path) -> None:
        tensors, _, run = _read(path, self.identity)
        self.network.load_state_dict(with_prefix(tensors, "network."))
        for number, optimizer in enumerate(self.optimizers):
            saved: dict[int, dict[str, torch.Tensor]] = {}
            for name, value in with_prefix(tensors, f"optimizer.{number}.").items():
                index, key = name.split(".")
                saved.setdefault(int(index), {})[key] = value
            optimizer.load_state_dict(optimizer.state_dict() | {"state": saved})
        if run["scaler"]:
            self.scaler.load_state_dict(run["scaler"])
        self.step, self.seconds, self.history = run["step"], run["seconds"], run["history"]


def saved_identity(path: Path) -> dict[str, Any]:
    return dict(_read(path, {})[2]["identity"])


def saved_network(path: Path, identity: dict[str, Any]) -> Trainable:
    """A checkpoint's network, in its own widths, if its run agrees with this part of `identity`."""
    tensors, metadata, _ = _read(path, identity)
    return build_network(path, metadata, with_prefix(tensors, "network."))


def _read(
    path: Path, identity: dict[str, Any]
) -> tuple[dict[str, torch.Tensor], dict[str, str], dict[str, Any]]:
    tensors, metadata = read_tensors(path)
    check_format(path, metadata, FORMAT, VERSION)
    run, now = json.loads(metadata["run"]), json.loads(json.dumps(identity))
    # Options that are newer than the checkpoint are not in it. A run may be made longer.
    changes = [
        f"{k} was {v}, not {now[k]}"
        for k, v in run["identity"].items()
        if now.get(k, v) != v and k != "steps"
    ]
    if changes:
        raise ValueError(f"cannot resume {path.parent} as another run: {'; '.join(changes)}")
    return tensors, metadata, run
