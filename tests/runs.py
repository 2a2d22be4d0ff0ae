"""Short runs of training."""

from dataclasses import replace

from boness_st.checkpoints.tensors import read_tensors
from boness_st.train import PRESETS

SMALL = {"crop": 64, "batch_size": 2}
FLAGS = ["--crop", 64, "--batch-size", 2, "--device", "cpu"]


def preset(name):
    """The flags of a preset. The paper's margin would leave nothing of a small crop."""
    return ["--preset", name, *(["--margin", 4] if name in ("paper", "ness") else [])]


def quick(**changes):
    return replace(PRESETS["default"], **SMALL | {"steps": 4} | changes)


def tensors(folder):
    return read_tensors(folder / "model.safetensors")[0]
