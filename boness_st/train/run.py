"""Set a run up: its folder, network, photographs and checkpoint."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch

from .._support.devices import Device, memory_remedy
from .._support.processes import Processes, joined_processes
from ..checkpoints.tensors import Weights, fingerprint
from ..checkpoints.weights import FILE_NAME, load_any
from ..image import ImageOptions
from ..method.measurement import has_kernel
from ..networks import NETWORKS, CompactNetwork, RefinedNetwork, Trainable
from .crops import Crops
from .earlier import as_begun
from .loop import Judge, RunOptions, Trainer
from .optimizers import Optimizers
from .photos import find_photos, split_photos, usable_photos
from .recipe import PRESETS, Recipe
from .state import CHECKPOINT, State, saved_identity, saved_network
from .teacher import DescribedCrops, HeatmapCrops

PathLike = str | os.PathLike[str]

LOSS_SCALE = 256.0
"""In float16. From torch's default, the first steps would all overflow."""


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
    judge: Judge | None = None,
    disk_teacher: Weights | None = None,
) -> list[dict[str, float]]:
    """Train on folders or lists of photographs, and leave a folder that `weights=` loads.

    Args:
        weights: fine-tune these. Their network takes the place of the recipe's. For the
            descriptor they may also be refined weights, to build a new one on.
        teacher: ALIKED-n16's weights, for refined and compact. None lets kornia download them.
        disk_teacher: likewise DISK's weights, for compact.
        judge: gives a network's pose mAA at each report. The best is kept, not the last.

    Returns:
        The figures of each report.
    """
    run, folder, reading = run or RunOptions(), Path(output), image_options or ImageOptions()
    sources = [photos] if isinstance(photos, str | os.PathLike) else photos
    _check_folder(folder, run)
    with joined_processes(device) as processes, memory_remedy("lower batch_size or crop"):
        say, scaled = processes.say, run.precision == "float16"
        if scaled and processes.device.type == "mps":
            raise ValueError("float16 needs loss scaling, which MPS lacks: use another precision")
        network = _first_network(recipe, weights)
        recipe = replace(recipe, network=network.name)  # type: ignore[arg-type]
        if teacher is not None and recipe.network not in ("refined", "compact"):
            raise ValueError("only the presets refined and compact learn from a teacher")
        if disk_teacher is not None and recipe.network != "compact":
            raise ValueError("only the preset compact learns from DISK")
        resuming = run.resume and (folder / CHECKPOINT).exists()
        origin = {"first_weights": None if weights is None else fingerprint(network)}
        if resuming:
            recipe, kept = as_begun(saved_identity(folder / CHECKPOINT), recipe, weights)
            origin |= kept
        identity = _identity(recipe, reading, processes) | origin
        if resuming:  # before the photographs are read, which can take long
            network = saved_network(folder / CHECKPOINT, identity)
        network.to(processes.device)
        usable = usable_photos(
            find_photos([Path(s) for s in sources]), recipe.crop, reading, processes
        )
        training, held_back = split_photos(usable)
        say(f"{len(training)} photographs to train on, {len(held_back)} held back")
        names = hashlib.sha256(b"\0".join(os.fsencode(path.name) for path in training))
        identity |= {"photographs": len(training), "file_names": names.hexdigest()[:16]}
        crops: Crops
        arguments = training, recipe, reading, processes.number
        if isinstance(network, CompactNetwork):
            crops = DescribedCrops(*arguments, folder / "teacher")
            identity["teacher"] = crops.teach(usable, network, (disk_teacher, teacher), processes)
        elif recipe.network == "refined":
            crops = HeatmapCrops(*arguments, folder / "teacher")
            identity["teacher"] = crops.teach(usable, teacher, processes)
        else:
            crops = Crops(*arguments)
            if processes.device.type == "cpu" and not has_kernel():
                say("Labels are several times faster with Numba, from the extra 'train'.")
        scaler = torch.amp.GradScaler(processes.device.type, LOSS_SCALE, enabled=scaled)
        now = State(network, Optimizers(network, recipe), scaler, identity)
        if resuming:
            now.restore(folder / CHECKPOINT)
            say(f"resuming at step {now.step}")
        Trainer(now, crops, held_back, folder, run, processes, judge).run()
        return now.history


def _check_folder(folder: Path, run: RunOptions) -> None:
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"the output {folder} must be a folder")
    resumable = (folder / CHECKPOINT).exists()
    used = resumable or (folder / FILE_NAME).exists()
    if used and not run.overwrite and not (run.resume and resumable):
        flags = "--resume or --overwrite" if resumable else "--overwrite"
        raise FileExistsError(f"{folder} holds an earlier run: choose another, or pass {flags}")
    folder.mkdir(parents=True, exist_ok=True)


def _first_network(recipe: Recipe, weights: Weights | None) -> Trainable:
    describing = recipe.network == "compact"
    given = load_any(weights or "refined")[0] if weights or describing else None
    if given and (isinstance(given, CompactNetwork) or not describing):
        return given
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(recipe.seed)
        if given is None:
            return NETWORKS[recipe.network]()
        if not isinstance(given, RefinedNetwork):
            raise ValueError(f"the descriptor builds on refined weights, and {weights} are not")
        network = CompactNetwork(given.config())
    network.trunk.load_state_dict(given.state_dict())
    return network


def _identity(recipe: Recipe, reading: ImageOptions, processes: Processes) -> dict[str, Any]:
    """The settings that decide the weights."""
    settings = asdict(recipe)
    labels = settings.pop("labels")
    return settings | labels | {"value_range": reading.value_range, "ranks": processes.count}
