"""Our weights format, the bundled weights, the authors' checkpoints, and their names in files."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._support.messages import argument
from ..networks import TRAINABLE, Network, PaperNetwork, Trainable
from .tensors import Weights, check_format, check_values, read_tensors, with_prefix, write_tensors

Kind = TypeVar("Kind", bound=Trainable)

FORMAT = "boness-st-weights"
VERSION = 1
FILE_NAME = "model.safetensors"
BUNDLED = ("default", "paper", "refined")
BUNDLED_DESCRIPTOR = "compact"
ALL_BUNDLED = (*BUNDLED, BUNDLED_DESCRIPTOR, "invariant")
MATCH_WEIGHTS = "refined"
"""The detector that `compact` is made for."""
AUTHORS_PREFIXES = ("ness_detector.neur_beta_eme_model.", "unet.")


def find_weights(weights: Weights) -> Path:
    """The file that a bundled name, a file or a folder stands for."""
    if not isinstance(weights, str | os.PathLike):
        raise TypeError(f"weights must be a name or a path, not {type(weights).__name__}")
    if weights in ALL_BUNDLED:
        package = Path(__file__).parents[1]
        # A wheel has the folder inside the package; a checkout has it beside.
        root = package if (package / "weights").is_dir() else package.parent
        return root / "weights" / f"{weights}.safetensors"
    path = Path(weights).expanduser()
    path = path / FILE_NAME if path.is_dir() else path
    if not path.exists():
        raise FileNotFoundError(
            f"there are no weights at {path}: give a file, a folder from training, "
            f"or one of {', '.join(BUNDLED)}"
        )
    return path


def name_of(weights: Weights | torch.nn.Module) -> str:
    """What messages call these weights. It is stored in files, so it holds no whole path."""
    if isinstance(weights, torch.nn.Module):
        return f"a {type(weights).__name__}"
    path = Path(weights)
    return "/".join(path.relative_to(path.anchor).parts[-2:])


def load_network(weights: Weights) -> tuple[Network, dict[str, Any]]:
    """A detector's network, and what its file says of its training."""
    network, training = load_any(weights)
    if not isinstance(network, Network):
        raise ValueError(
            f"{weights} is a descriptor, not a detector: choose the descriptor {network.name}, "
            f"and pass a file of it as {argument('descriptor_weights')}"
        )
    return network, training


def load_descriptor_network(kind: type[Kind], weights: Weights) -> Kind:
    network = load_any(weights)[0]
    if isinstance(network, Network):
        raise ValueError(
            f"{weights} is a detector, not a descriptor: pass it as {argument('weights')}"
        )
    if not isinstance(network, kind):
        raise ValueError(f"{weights} is for the descriptor {network.name}, not for {kind.name}")
    return network


def load_any(weights: Weights) -> tuple[Trainable, dict[str, Any]]:
    """The network, whole and in evaluation mode, and what its file says of its training."""
    path = find_weights(weights)
    tensors, metadata = read_tensors(path)
    if metadata.get("format", "").startswith("boness-st"):
        check_format(path, metadata, FORMAT, VERSION)
        return build_network(path, metadata, tensors), json.loads(metadata.get("training", "{}"))
    for prefix in AUTHORS_PREFIXES:
        if state := with_prefix(tensors, prefix):
            # Lightning files may nest the U-Net once more.
            state = with_prefix(state, "unet.") or state
            description = {"network": PaperNetwork.name, "config": "{}"}
            return build_network(path, description, state), {"origin": "the authors' checkpoint"}
    raise ValueError(f"{path} holds another model: neither our weights nor the authors' checkpoint")


def save_network(network: Trainable, path: Weights, training: Mapping[str, object]) -> None:
    """Write weights that say which network they are and how they were trained."""
    metadata = {"format": FORMAT, "format_version": str(VERSION), "training": json.dumps(training)}
    write_tensors(path, network.state_dict(), metadata | describe(network))


def describe(network: Trainable) -> dict[str, str]:
    """The metadata from which `build_network` makes this network again."""
    return {"network": network.name, "config": json.dumps(network.config())}


def build_network(
    path: Path, metadata: Mapping[str, str], tensors: Mapping[str, Tensor]
) -> Trainable:
    """A network with exactly these tensors, or an error."""
    if (name := metadata.get("network")) not in TRAINABLE:
        raise ValueError(f"{path} is for the network {name!r}: upgrade boness-st")
    check_values(path, tensors)
    state = {k: v.float() if v.is_floating_point() else v for k, v in tensors.items()}
    try:
        with torch.device("meta"):  # draws nothing from the caller's random numbers
            network = TRAINABLE[metadata["network"]](**json.loads(metadata["config"]))
        network.load_state_dict(state, assign=True)
    except (RuntimeError, TypeError, ValueError, LookupError) as error:
        raise ValueError(f"{path} does not fit the network that it names: {error}") from error
    return network.eval()
