"""All that a run needs to go on after a kill, and its checkpoint file."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

from ..checkpoints.settings import describe_changes
from ..checkpoints.tensors import check_format, read_tensors, with_prefix, write_tensors
from ..checkpoints.weights import build_network, describe
from ..networks import Trainable
from .optimizers import Optimizers

FORMAT = "boness-st-training"
VERSION = 1
CHECKPOINT = "checkpoint.safetensors"
SUPERSEDED = ".superseded"
"""While this file is in a folder, the checkpoint there is of a run that was to be overwritten."""
EARLY_NETWORKS = "lean", "light"
GONE_OPTIONS = {"fade": 0, "loss": "squared", "consistency": 0, "unlit": 0, "scene_photographs": 0}
"""What a stored recipe may hold, with the value that switched each off."""


@contextmanager
def superseding(folder: Path) -> Iterator[None]:
    """Keep a killed run's `resume` from taking up the earlier one. An error leaves that valid."""
    marker = folder / SUPERSEDED
    was_there = marker.exists()
    marker.touch()
    try:
        yield
    except Exception:
        if not was_there:
            marker.unlink(missing_ok=True)
        raise


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    tensors: dict[str, torch.Tensor]
    metadata: dict[str, str]
    run: dict[str, Any]

    @classmethod
    def read(cls, path: Path) -> "Checkpoint":
        tensors, metadata = read_tensors(path)
        check_format(path, metadata, FORMAT, VERSION)
        return cls(path, tensors, metadata, json.loads(metadata["run"]))

    @property
    def is_early(self) -> bool:
        """Whether it is of a recipe that only releases 0.1 to 0.5 had, which is gone."""
        return bool(self.run["identity"]["network"] in EARLY_NETWORKS or self.gone_options())

    def gone_options(self) -> list[str]:
        """The options that the run used, and that no longer exist."""
        identity = self.run["identity"]
        return [name for name, off in GONE_OPTIONS.items() if identity.get(name, off) != off]

    def network(self) -> Trainable:
        """The saved network, with its own widths."""
        return build_network(self.path, self.metadata, with_prefix(self.tensors, "network."))

    def check(self, identity: dict[str, Any]) -> None:
        """Raise unless the run agrees with this part of an identity. It may be made longer."""
        current = {k: v for k, v in identity.items() if k not in ("steps", "release")}
        if changes := describe_changes(self.run["identity"], json.loads(json.dumps(current))):
            raise ValueError(f"cannot resume {self.path.parent} as another run: {changes}")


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
        path.with_name(SUPERSEDED).unlink(missing_ok=True)

    def restore(self, checkpoint: Checkpoint) -> None:
        checkpoint.check(self.identity)
        tensors, run = checkpoint.tensors, checkpoint.run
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
