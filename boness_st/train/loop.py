"""The training loop."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader

from .._support.devices import autocast
from .._support.messages import progress_bar
from .._support.options import check_options, option
from .._support.processes import Processes
from ..checkpoints.weights import FILE_NAME, save_network
from ..networks import Trainable
from . import report
from .data.crops import Crops, to_device
from .optimizers import learning_rate
from .recipe import Recipe
from .state import CHECKPOINT, State
from .tasks.base import Data, Outcome, Task

Validator = Callable[[Trainable], float]
"""Gives a network's pose mAA."""


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """How a run is carried out. Unlike the recipe, these may change when it resumes."""

    minutes: float | None = option(None, "a time budget; the schedule ends with it", minimum=1e-3)
    precision: Literal["float32", "bfloat16", "float16"] = option("float32", "mixed precision")
    workers: int = option(0, "processes that prepare crops", minimum=0)
    report_every: int = option(500, "steps between reports, each with a checkpoint", minimum=1)
    resume: bool = option(False, "continue from the checkpoint in the output folder, if it has one")
    overwrite: bool = option(False, "replace an earlier run in the output folder")

    def __post_init__(self) -> None:
        check_options(self)
        if self.resume and self.overwrite:
            raise ValueError("resume and overwrite exclude each other: give one")


@dataclass
class Trainer:
    """Takes a run from its state to its end. Only the first process reports and writes."""

    task: Task
    state: State
    crops: Crops
    data: Data
    options: RunOptions
    validator: Validator | None

    @property
    def recipe(self) -> Recipe:
        return self.task.recipe

    @property
    def processes(self) -> Processes:
        return self.data.processes

    def run(self) -> None:
        state, options = self.state, self.options
        network: nn.Module = state.network
        if self.processes.count > 1:
            network = DistributedDataParallel(network)
            # They differ only on axes of length one, as in 1x1 convolutions.
            warnings.filterwarnings("ignore", "Grad strides do not match bucket view strides")
        steps = range(state.step, self.recipe.steps)
        workers, own = options.workers, torch.Generator()
        loader = DataLoader(self.crops, None, sampler=steps, num_workers=workers, generator=own)
        losses: list[float] = []
        reports = self.processes.number == 0
        if reports and not state.history:
            self._report(self._first_loss())
        started = time.monotonic() - state.seconds
        progress = self._progress()
        with progress_bar(None, "training", initial=state.step, unit="step", show=reports) as bar:
            for crops in loader if progress < 1 else ():
                losses.append(self._step(network, crops, progress))
                state.step, state.seconds = state.step + 1, time.monotonic() - started
                progress = self._progress()
                bar.total = round(state.step / min(progress, 1))  # a time budget may end it sooner
                bar.set_postfix(loss=f"{losses[-1]:.3f}", refresh=False)
                bar.update()
                if progress >= 1 or state.step % options.report_every == 0:
                    if reports:
                        self._report(float(np.mean(losses)))
                        state.save(self.data.folder / CHECKPOINT)
                        self._publish()
                    losses.clear()
                if progress >= 1:
                    break
        if reports:
            self._publish()  # again, in case a kill came just after the last checkpoint

    def _progress(self) -> float:
        """The share of the steps or of the time that is used. The first process's clock counts."""
        share = self.state.step / self.recipe.steps
        if self.options.minutes is None:
            return share
        own = torch.tensor(self.state.seconds * (self.processes.number == 0))
        seconds = self.processes.sum(own)
        return max(share, float(seconds) / 60 / self.options.minutes)

    def _loss(self, network: nn.Module, task: Task, seed: Sequence[int], crops: Any) -> Outcome:
        def predict(*inputs: object) -> object:
            with autocast(self.processes.device, self.options.precision):
                return network(*inputs)

        batch = to_device(crops, self.processes.device)
        number = int(np.random.SeedSequence([*seed, 1]).generate_state(1)[0])
        return task.loss(predict, batch, torch.Generator().manual_seed(number))

    @torch.no_grad()
    def _first_loss(self) -> float:
        """The loss on the first batch, before any step."""
        seed = self.recipe.seed, 0, 0
        outcome = self._loss(self.state.network.eval(), self.task, seed, self.crops[0])
        return float(outcome.total / outcome.images.clamp_min(1))

    def _step(self, network: nn.Module, crops: Any, progress: float) -> float:
        state = self.state
        network.train()
        seed = self.recipe.seed, self.processes.number, state.step
        outcome = self._loss(network, self.task, seed, crops)
        sums = self.processes.sum(torch.stack([outcome.total.detach(), outcome.images]))
        total, images = sums.tolist()
        if not math.isfinite(total):
            raise FloatingPointError(
                f"the loss is {total} at step {state.step + 1}. The last checkpoint is untouched; "
                "start again with a lower learning rate, or in float32"
            )
        # A process without keypoints still joins in, with zero gradients. DDP averages them.
        state.scaler.scale(outcome.total * self.processes.count / max(images, 1)).backward()
        for group in state.optimizers.param_groups:
            group["lr"] = learning_rate(self.recipe, progress)
        # Muon's products are a sixth of a step on a CPU. They need bfloat16's range, not float16's.
        precision = "bfloat16" if self.options.precision == "bfloat16" else "float32"
        with autocast(self.processes.device, precision):
            state.scaler.step(state.optimizers)  # type: ignore[arg-type]
        network.zero_grad()
        state.scaler.update()
        return total / max(images, 1)

    def _report(self, loss: float) -> None:
        state = self.state
        if not all(parameter.isfinite().all() for parameter in state.network.parameters()):
            raise FloatingPointError(
                f"weights are not finite at step {state.step}: lower the learning rate"
            )
        task, random = self.task.for_validation(), np.random.default_rng(0)
        crops = (self.crops.batch([self.crops.crop(path, random)]) for path in self.data.validation)
        row = {"step": state.step, "minutes": state.seconds / 60, "loss": loss}
        validation_loss = partial(self._loss, state.network.eval(), task, [0])
        row |= report.validation_metrics(validation_loss, crops)
        if self.validator:
            row["pose_maa"] = self.validator(state.network)
        state.history.append(row)
        self.processes.say(report.describe_row(row))

    def _publish(self) -> None:
        """Write the log, and the weights if they are the best so far."""
        state = self.state
        trained = [row for row in state.history if row["step"]]
        best = max(reversed(trained), key=lambda row: row.get("pose_maa", 0))
        if best is state.history[-1] or "pose_maa" not in state.history[-1]:
            training = {"recipe": state.identity, "figures": state.history[-1]}
            save_network(state.network, self.data.folder / FILE_NAME, training)
        report.write_history(self.data.folder, state.history)
