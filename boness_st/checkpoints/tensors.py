"""Files of tensors, read so that no code in them can run, and loaded into any module."""

import hashlib
import math
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from .._support.files import write_atomically
from .._support.messages import argument

Weights = str | os.PathLike[str]
M = TypeVar("M", bound=nn.Module)

ARGUMENT = "descriptor_weights"
MAX_WEIGHT = 1e4
"""No trained weight is larger. A batch norm's running statistics may be."""
DERIVED = "num_batches_tracked", "hw_grid"  # buffers that only some versions of a network store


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


def check_values(path: Weights, tensors: Mapping[str, Tensor]) -> None:
    """Raise unless all weights are of a size that training gives. Huge ones overflow to NaN."""
    limits = {name: math.inf if "running_" in name else MAX_WEIGHT for name in tensors}
    floats = {name: tensor for name, tensor in tensors.items() if tensor.is_floating_point()}
    if not all((tensor.abs() < limits[name]).all() for name, tensor in floats.items()):
        raise ValueError(
            f"{path} holds NaN, infinite or huge weights: it is damaged, or training diverged"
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
        with torch.device("cpu"), safe_open(path, "pt") as stored:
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
    for wrapper in ("state_dict", "extractor", "disk"):  # Lightning's and HardNet's; DISK's two
        if isinstance(content, dict) and isinstance(content.get(wrapper), dict):
            content = content[wrapper]
    if not isinstance(content, dict):
        raise ValueError(f"{path} holds a {type(content).__name__}, not a network's weights")
    return {str(name): value for name, value in content.items() if isinstance(value, Tensor)}


def with_weights(
    make: Callable[[], M], download: Callable[[], M], weights: Weights | None, option: str
) -> M:
    """`make()` with exactly the file's tensors; without a file, `download()`."""
    with torch.random.fork_rng(devices=[]):  # initialising must not use the caller's numbers
        if weights is not None:
            return load_into(make().float(), weights)
        try:
            return download().float().eval()
        except (OSError, RuntimeError) as error:
            raise OSError(
                f"kornia could not download the weights ({error}). Offline, pass a safetensors "
                f"file or the upstream checkpoint as {argument(option)}"
            ) from error


def load_into(module: M, weights: Weights, optional: str = "num_batches_tracked") -> M:
    """Load strictly, but for names that hold `optional`. A failure changes nothing."""
    tensors, state = read_tensors(weights)[0], module.state_dict()
    wanted = {name for name in state if not any(word in name for word in (optional, *DERIVED))}
    unfit = sorted(
        name for name in wanted if name not in tensors or tensors[name].shape != state[name].shape
    )
    unfit += sorted(name for name in tensors.keys() - state.keys() if not name.endswith(DERIVED))
    if unfit:
        raise ValueError(
            f"{weights} does not hold {type(module).__name__}'s weights: "
            f"{len(unfit)} tensors do not fit, such as {unfit[0]}"
        )
    check_values(weights, tensors)
    module.load_state_dict({name: tensors.get(name, value) for name, value in state.items()})
    return module.eval()
