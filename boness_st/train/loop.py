"""The training loop."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader
from tqdm import tqdm

from .._support.options import check_options, option
from .._support.processes import Processes
from ..checkpoints.weights import FILE_NAME, save_network
from ..networks import autocast
from . import report
from .crops import Crops
from .distillation import distillation_loss
from .lessons import lesson_loss
from .loss import Outcome, stability_loss
from .optimizers import learning_rate
from .recipe import Recipe
from .state import CHECKPOINT, State

Judge = Callable[[Any], float]


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """How a run is carried out. Unlike the recipe, these may change when it resumes."""

    minutes: float | None = option(None, "a time budget; the schedule ends with it", least=1e-3)
    precision: Literal["float32", "bfloat16", "float16"] = option("float32", "mixed precision")
    workers: int = option(0, "processes that prepare crops", least=0)
    report_every: int = option(500, "steps between reports, each with a checkpoint", least=1)
    resume: bool = option(False, "go on from the checkpoint in the output folder, if it has one")
    overwrite: bool = option(False, "replace an earlier run in the output folder")

    def __post_init__(self) -> None:
        check_options(self)
        if self.resume and self.overwrite:
            raise ValueError("resume and overwrite exclude each other: give one")


@dataclass
class Trainer:
    """Takes a run from its state to its end. Only the first process reports and writes."""

    state: State
    crops: Crops
    held_back: Sequence[Path]
    folder: Path
    options: RunOptions
    processes: Processes
    judge: Judge | None

    @property
    def recipe(self) -> Recipe:
        return self.crops.recipe

    def run(self) -> None:
        now, options = self.state, self.options
        network: Any = now.network
        if self.processes.count > 1:
            network = DistributedDataParallel(network)
            # They differ only on axes of length one, as in 1x1 convolutions.
            warnings.filterwarnings("ignore", "Grad strides do not match bucket view strides")
        steps = range(now.step, self.recipe.steps)
        loader = DataLoader(
            self.crops,
            None,
            sampler=steps,
            num_workers=options.workers,
            generator=torch.Generator(),
        )
        losses: list[float] = []
        started = time.monotonic() - now.seconds
        progress = self._progress()
        with tqdm(
            total=steps.stop,
            initial=now.step,
            unit="step",
            disable=self.processes.number > 0,
            mininterval=1,
        ) as bar:
            for crops in loader if progress < 1 else ():
                losses.append(self._step(network, crops.to(self.processes.device), progress))
                now.step, now.seconds = now.step + 1, time.monotonic() - started
                progress = self._progress()
                bar.set_postfix(loss=f"{losses[-1]:.3f}", refresh=False)
                bar.update()
                if progress >= 1 or now.step % options.report_every == 0:
                    if self.processes.number == 0:
                        self._report(float(np.mean(losses)))
                    losses.clear()
                if progress >= 1:
                    break
        if self.processes.number == 0:
            self._publish()  # again, in case a kill came just after the last checkpoint

    def _progress(self) -> float:
        """The share of the steps or of the time that is used. The first process's clock counts."""
        share = self.state.step / self.recipe.steps
        if self.options.minutes is None:
            return share
        seconds = self.processes.sum(
            torch.tensor(self.state.seconds * (self.processes.number == 0))
        )
        return max(share, float(seconds) / 60 / self.options.minutes)

    def _loss(self, network: Any, recipe: Recipe, seed: Sequence[int], crops: Any) -> Outcome:
        def predict(*inputs: Any) -> Any:
            with autocast(self.processes.device, self.options.precision):
                return network(*inputs)

        if recipe.network == "compact":
            return lesson_loss(predict, crops)
        number = int(np.random.SeedSequence([*seed, 1]).generate_state(1)[0])
        objective = distillation_loss if recipe.network == "refined" else stability_loss
        return objective(predict, crops, recipe, torch.Generator().manual_seed(number))

    def _step(self, network: Any, crops: Any, progress: float) -> float:
        now = self.state
        network.train()
        outcome = self._loss(
            network, self.recipe, (self.recipe.seed, self.processes.number, now.step), crops
        )
        total, images = self.processes.sum(
            torch.stack([outcome.total.detach(), outcome.images])
        ).tolist()
        if not math.isfinite(total):
            raise FloatingPointError(
                f"the loss is {total} at step {now.step + 1}. The last checkpoint is untouched; "
                "start again with a lower learning rate, or in float32"
            )
        # A process without keypoints still joins in, with zero gradients. DDP averages them.
        now.scaler.scale(outcome.total * self.processes.count / max(images, 1)).backward()
        now.optimizers.set_learning_rate(learning_rate(self.recipe, progress))
        # Muon's products are a sixth of a step on a CPU. They need bfloat16's range, not float16's.
        precision = "bfloat16" if self.options.precision == "bfloat16" else "float32"
        with autocast(self.processes.device, precision):
            now.scaler.step(now.optimizers)  # type: ignore[arg-type]
        network.zero_grad()
        now.scaler.update()
        return total / max(images, 1)

    def _report(self, loss: float) -> None:
        now = self.state
        if not all(parameter.isfinite().all() for parameter in now.network.parameters()):
            raise FloatingPointError(
                f"weights are not finite at step {now.step}: lower the learning rate"
            )
        recipe, random = self.recipe, np.random.default_rng(0)
        if recipe.network != "compact":
            recipe = replace(recipe, best=0, labels=replace(recipe.labels, views=100))
        crops = (self.crops.batch([self.crops.crop(path, random)]) for path in self.held_back)
        batches = (crop.to(self.processes.device) for crop in crops)
        row = {"step": now.step, "minutes": now.seconds / 60, "loss": loss}
        row |= report.held_back_figures(
            partial(self._loss, now.network.eval(), recipe, [0]), batches
        )
        if self.judge:
            row["pose_maa"] = self.judge(now.network)
        now.history.append(row)
        self.processes.say(report.describe_row(row))
        now.save(self.folder / CHECKPOINT)
        self._publish()

    def _publish(self) -> None:
        """Write the log, and the weights if they are the best so far."""
        now = self.state
        best = max(reversed(now.history), key=lambda row: row.get("pose_maa", 0))
        if best is now.history[-1] or "pose_maa" not in now.history[-1]:
            training = {"recipe": now.identity, "figures": now.history[-1]}
            save_network(now.network, self.folder / FILE_NAME, training)
        report.write_history(self.folder, now.history)
