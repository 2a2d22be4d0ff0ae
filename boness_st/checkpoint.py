"""Find, read and write weights."""

import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from .atomic import write_atomically
from .networks import NETWORKS, Network, PaperNetwork

FORMAT = "boness-st-weights"
VERSION = 1
FILE_NAME = "model.safetensors"
BUNDLED = ("default", "paper", "refined")
AUTHORS_PREFIXES = ("ness_detector.neur_beta_eme_model.", "unet.")

Weights = str | os.PathLike[str]


def find_weights(weights: Weights) -> Path:
    """The file that a bundled name, a file or a folder stands for."""
    if not isinstance(weights, str | os.PathLike):
        raise TypeError(f"weights must be a name or a path, not {type(weights).__name__}")
    if weights in BUNDLED:
        package = Path(__file__).parent
        # A wheel has the folder inside the package; a checkout has it beside.
        folder = (
            package / "weights" if (package / "weights").is_dir() else package.parent / "weights"
        )
        return folder / f"{weights}.safetensors"
    path = Path(weights).expanduser()
    path = path / FILE_NAME if path.is_dir() else path
    if not path.exists():
        raise FileNotFoundError(
            f"there are no weights at {path}: give a file, a folder from training, "
            f"or one of {', '.join(BUNDLED)}"
        )
    return path


def load_network(weights: Weights) -> tuple[Network, dict[str, Any]]:
    """The network, whole and in evaluation mode, and what its file says of its training."""
    path = find_weights(weights)
    tensors, metadata = read_tensors(path)
    if "format" in metadata and metadata["format"].startswith("boness-st"):
        check_format(path, metadata, FORMAT, VERSION)
        return build_network(path, metadata, tensors), json.loads(metadata.get("training", "{}"))
    for prefix in AUTHORS_PREFIXES:
        if own := with_prefix(tensors, prefix):
            # Lightning files may nest the U-Net once more.
            own = with_prefix(own, "unet.") or own
            description = {"network": PaperNetwork.name, "config": "{}"}
            return build_network(path, description, own), {"origin": "the authors' checkpoint"}
    raise ValueError(f"{path} holds another model: neither our weights nor the authors' checkpoint")


def save_network(network: Network, path: Weights, training: Mapping[str, Any]) -> None:
    """Write weights that say which network they are and how they were trained."""
    metadata = {"format": FORMAT, "format_version": str(VERSION), "training": json.dumps(training)}
    write_tensors(path, network.state_dict(), metadata | describe(network))


def describe(network: Network) -> dict[str, str]:
    """The metadata from which `build_network` makes this network again."""
    return {"network": network.name, "config": json.dumps(network.config())}


def build_network(
    path: Path, metadata: Mapping[str, str], tensors: Mapping[str, Tensor]
) -> Network:
    """A network with exactly these tensors, or an error."""
    if metadata.get("network") not in NETWORKS:
        raise ValueError(
            f"{path} is for the network {metadata.get('network')!r}: upgrade boness-st"
        )
    if not all(tensor.isfinite().all() for tensor in tensors.values()):
        raise ValueError(
            f"{path} holds NaN or infinite weights: it is damaged, or training diverged"
        )
    state = {k: v.float() if v.is_floating_point() else v for k, v in tensors.items()}
    try:
        with torch.device("meta"):  # draws nothing from the caller's random numbers
            network = NETWORKS[metadata["network"]](**json.loads(metadata["config"]))
        network.load_state_dict(state, assign=True)
    except (RuntimeError, TypeError, ValueError, LookupError) as error:
        raise ValueError(f"{path} does not fit the network that it names: {error}") from error
    return network.eval()


def fingerprint(module: torch.nn.Module) -> str:
    """A digest of a module's tensors, to tell whether two results come from the same weights."""
    digest = hashlib.sha256()
    for name, tensor in sorted(module.state_dict().items()):
        digest.update(name.encode() + tensor.detach().cpu().float().numpy().tobytes())
    return digest.hexdigest()[:16]


def check_format(path: Path, metadata: Mapping[str, Any], name: str, version: int) -> None:
    """Raise unless a file of ours is of the format `name`, in a version that we know."""
    if metadata.get("format") != name:
        raise ValueError(f"{path} is not in the format {name}, but {metadata.get('format')}")
    found = str(metadata.get("format_version"))
    if not found.isdecimal() or not 1 <= int(found) <= version:
        raise ValueError(
            f"{path} has format version {found}, and this release reads up to {version}: "
            "it is from a newer boness-st, so upgrade"
        )


def with_prefix(tensors: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    """The tensors whose names start with `prefix`, without it."""
    return {k.removeprefix(prefix): v for k, v in tensors.items() if k.startswith(prefix)}


def write_tensors(path: Weights, tensors: Mapping[str, Tensor], metadata: dict[str, str]) -> None:
    """Write a safetensors file, atomically."""
    plain = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    write_atomically(path, save(plain, metadata))


def read_tensors(path: Weights) -> tuple[dict[str, Tensor], dict[str, str]]:
    """The tensors and metadata of a safetensors or torch file. No code in it can run."""
    with open(path, "rb") as file:
        start = file.read(9)
    if start[8:] != b"{":
        return _read_torch(path), {}
    try:
        with safe_open(path, "pt") as stored:
            # Copies, as the file is mapped into memory and may be written over later.
            tensors = {name: stored.get_tensor(name).clone() for name in stored.keys()}  # noqa: SIM118
            return tensors, stored.metadata() or {}
    except SafetensorError as error:
        raise ValueError(f"{path} is truncated or damaged ({error}): get it again") from error


def _read_torch(path: Weights) -> dict[str, Tensor]:
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # a damaged pickle can raise anything
        raise ValueError(
            f"cannot read {path} as weights: it is truncated, of another format, or holds Python "
            "objects besides tensors, which are never unpickled. If you trust such a file, save "
            "its state dict alone and load that"
        ) from error
    for wrapper in ("state_dict", "extractor"):  # Lightning's and HardNet's; DISK's
        if isinstance(content, dict) and isinstance(content.get(wrapper), dict):
            content = content[wrapper]
    if not isinstance(content, dict):
        raise ValueError(f"{path} holds a {type(content).__name__}, not a network's weights")
    return {str(name): value for name, value in content.items() if isinstance(value, Tensor)}
