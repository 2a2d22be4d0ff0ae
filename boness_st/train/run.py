"""Set a run up: its task, folder, network, photographs and checkpoint."""

import copy
import hashlib
import os
import warnings
from collections.abc import Collection, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from .. import __version__
from .._support.devices import Device, memory_remedy
from .._support.files import file_signature, write_atomically
from .._support.lock import exclusive
from .._support.messages import argument
from .._support.options import field_names
from .._support.processes import Processes, joined_processes
from ..checkpoints.settings import NAMES
from ..checkpoints.tensors import Weights, fingerprint
from ..checkpoints.weights import FILE_NAME, load_any, name_of
from ..image import ImageOptions
from ..networks import Trainable
from .comparison import REPORT, compare
from .data.photos import find_photos, split_photos, usable_photos
from .loop import RunOptions, Trainer, Validator
from .optimizers import Optimizers
from .recipe import PRESET_OF, PRESETS, Recipe, changed_fields, flattened, with_values
from .state import CHECKPOINT, SUPERSEDED, Checkpoint, State, superseding
from .tasks.base import Data, Inputs, Task
from .tasks.compact import CompactTask
from .tasks.default import DefaultTask
from .tasks.invariant import InvariantTask
from .tasks.paper import PaperTask
from .tasks.refined import RefinedTask

PathLike = str | os.PathLike[str]

TASKS: dict[str, type[Task]] = {
    "redetection": DefaultTask,
    "paper": PaperTask,
    "lean": PaperTask,
    "light": PaperTask,
    "refined": RefinedTask,
    "compact": CompactTask,
    "invariant": InvariantTask,
}
"""The task for each network."""
LOSS_SCALE = 256.0
"""The first loss scale in float16. From torch's default, the first steps would all overflow."""


def train(
    photos: PathLike | Sequence[PathLike],
    output: PathLike,
    recipe: Recipe = PRESETS["default"],
    run: RunOptions | None = None,
    *,
    weights: Weights | None = None,
    teacher: Weights | None = None,
    device: Device = None,
    image_options: ImageOptions | None = None,
    judge: Validator | None = None,
    disk_teacher: Weights | None = None,
) -> list[dict[str, float]]:
    """Train on folders or lists of photographs, and leave a folder that `weights=` loads.

    Args:
        weights: fine-tune these. Their network picks the preset, unless one is given. For the
            descriptor they may also be refined weights, to build a new one on. The run ends by
            comparing them with its own, on its validation photographs.
        teacher: ALIKED-n16's weights, for refined and compact. None lets kornia download them.
        disk_teacher: likewise DISK's weights, for compact.
        judge: a validation callback that gives a network's pose mAA at each report. The best
            weights are then kept, and not the last.

    Returns:
        The metrics of each report.
    """
    inputs = Inputs(weights, teacher, disk_teacher)
    planned = plan_run(Path(output), recipe, changed_fields(recipe), inputs, run or RunOptions())
    sources = [photos] if isinstance(photos, str | os.PathLike) else photos
    return planned.start([Path(s) for s in sources], device, image_options or ImageOptions(), judge)


def choose_task(recipe: Recipe, inputs: Inputs, given: Trainable | None) -> Task:
    """The one place that asks what is trained. `given` is the network of `inputs.weights`."""
    if given and recipe.network == "invariant" != given.name:
        raise ValueError(f"the preset invariant cannot start from {inputs.weights}")
    if given and recipe.network != "compact":
        recipe = replace(recipe, network=given.name)  # type: ignore[arg-type]
    return TASKS[recipe.network](recipe, inputs)


@dataclass(frozen=True)
class Run:
    """A run that has been checked as far as it can be without reading a photograph."""

    task: Task
    network: Trainable
    folder: Path
    options: RunOptions
    identity: dict[str, Any]  # the settings that decide the weights
    checkpoint: Checkpoint | None
    first: Trainable | None  # the weights that are fine-tuned, to compare with

    def start(
        self,
        sources: Sequence[Path],
        device: Device,
        reading: ImageOptions,
        validator: Validator | None,
    ) -> list[dict[str, float]]:
        with ExitStack() as stack:
            processes = stack.enter_context(joined_processes(device))
            for context in (torch.inference_mode(False), torch.enable_grad()):
                stack.enter_context(context)
            stack.enter_context(
                memory_remedy(f"lower {argument('batch_size')} or {argument('crop')}")
            )
            self._check_device(processes)
            identity = self.identity | {"value_range": reading.value_range}
            identity["ranks"] = processes.count
            if self.checkpoint:  # before the photographs are read, which can take long
                self.checkpoint.check(identity)
            photos = find_photos(sources)
            stack.enter_context(exclusive(self.folder / CHECKPOINT, processes))
            _check_folder(self.folder, self.options)  # another run may have ended meanwhile
            replaces = self.options.overwrite and (self.folder / CHECKPOINT).exists()
            if replaces and processes.number == 0:
                stack.enter_context(superseding(self.folder))
            usable = usable_photos(photos, self.task.recipe.crop, reading, processes)
            data = Data(*split_photos(usable), reading, self.folder, processes)
            return self._train(data, identity, validator)

    def _check_device(self, processes: Processes) -> None:
        if processes.device.type == "mps" and self.options.precision == "float16":
            raise ValueError("float16 needs loss scaling, which MPS lacks: use another precision")
        if processes.device.type == "mps" and processes.count > 1:
            raise ValueError("gradients on MPS cannot be shared: train without torchrun")

    def _train(
        self, data: Data, identity: dict[str, Any], validator: Validator | None
    ) -> list[dict[str, float]]:
        processes, count = data.processes, len(data.training)
        processes.say(f"{count} photographs to train on, {len(data.validation)} to validate")
        identity |= {
            "photographs": count,
            "file_names": _digest(os.fsencode(path.name) for path in data.training),
            "file_contents": _digest(file_signature(path).encode() for path in data.training),
        }
        network, scaled = self.network.to(processes.device), self.options.precision == "float16"
        crops = self.task.samples(data, network)
        scaler = torch.amp.GradScaler(processes.device.type, LOSS_SCALE, enabled=scaled)
        optimizers = Optimizers(network, self.task.recipe)
        state = State(network, optimizers, scaler, identity | crops.identity)
        if self.checkpoint:
            state.restore(self.checkpoint)
            processes.say(f"resuming at step {state.step}")
        Trainer(self.task, state, crops, data, self.options, validator).run()
        if processes.number == 0:
            (self.folder / REPORT).unlink(missing_ok=True)
            if self.first:
                both = {"first": self.first, "final": load_any(self.folder)[0]}
                models = {n: self.task.model(x.to(processes.device)) for n, x in both.items()}
                text = compare(models, data, own_descriptors=self.task.has_descriptor)
                write_atomically(self.folder / REPORT, text + "\n")
                processes.say(text)
        return state.history


def _digest(parts: Iterable[bytes]) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:16]


@torch.inference_mode(False)
def plan_run(
    folder: Path, recipe: Recipe, chosen: Collection[str], inputs: Inputs, options: RunOptions
) -> Run:
    """Choose the task and the network. `chosen` are the recipe's fields that the user set."""
    _check_folder(folder, options)
    resumes = options.resume and (folder / CHECKPOINT).exists()
    resumes = resumes and not (folder / SUPERSEDED).exists()
    checkpoint = Checkpoint.read(folder / CHECKPOINT) if resumes else None
    values = {name: value for name, value in flattened(recipe).items() if name in chosen}
    if checkpoint and checkpoint.is_early:
        return _plan_early_run(folder, checkpoint, values, options)

    given = load_any(inputs.weights)[0] if inputs.weights else None
    if recipe == with_values(PRESETS["default"], values):
        wanted = given.name if given else recipe.network
        recipe = with_values(PRESETS[PRESET_OF.get(wanted, wanted)], values)
    task, first = choose_task(recipe, inputs, given), copy.deepcopy(given)
    _check_use(task, recipe, chosen)
    network = task.first_network(given)
    origin: dict[str, Any] = {"first_weights": None, "release": __version__}
    if inputs.weights:
        origin["first_weights"] = fingerprint(network)
        origin[NAMES] = {origin["first_weights"]: name_of(inputs.weights)}
    network = checkpoint.network() if checkpoint else network
    first = first if type(first) is type(network) else None  # a descriptor may be new
    return Run(task, network, folder, options, task.settings | origin, checkpoint, first)


def _plan_early_run(
    folder: Path, checkpoint: Checkpoint, chosen: dict[str, Any], options: RunOptions
) -> Run:
    """No preset has its recipe, so it goes on with the stored one, and with the paper's loss."""
    if gone := checkpoint.gone_options():
        message = f"{folder} used options that no longer exist, and goes on without them"
        warnings.warn(f"{message}: {', '.join(gone)}", stacklevel=4)
    stored = checkpoint.run["identity"]
    values = {name: stored[name] for name in flattened(Recipe()) if name in stored}
    task = PaperTask(with_values(Recipe(), values | chosen))
    kept = {name: stored[name] for name in ("first_weights", NAMES) if name in stored}
    identity = task.settings | kept | {"release": __version__}
    return Run(task, checkpoint.network(), folder, options, identity, checkpoint, None)


def _check_use(task: Task, asked: Recipe, chosen: Collection[str]) -> None:
    """Refuse a file or a field that the task would not read."""
    network = task.recipe.network
    files = [name for name in field_names(Inputs) if getattr(task.inputs, name)]
    unused = [name for name in files if name not in ("weights", *task.needs)]
    unused += [name for name in chosen if name not in task.fields]
    if "network" in chosen and asked.network != network:
        unused.append("network")
    if unused:
        raise ValueError(f"training the network {network} has no use for {argument(unused[0])}")


def _check_folder(folder: Path, run: RunOptions) -> None:
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"the output {folder} must be a folder")
    resumable = (folder / CHECKPOINT).exists()
    used = resumable or (folder / FILE_NAME).exists()
    if used and not run.overwrite and not (run.resume and resumable):
        remedy = (
            f"{argument('resume', True)} or {argument('overwrite', True)}"
            if resumable
            else f"{argument('overwrite', True)}"
        )
        raise FileExistsError(f"{folder} holds an earlier run: choose another, or pass {remedy}")
