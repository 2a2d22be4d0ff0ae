"""Weights for kornia's networks: from a file of the user's, or kornia's own download."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import nn

from ...checkpoints.tensors import Weights, read_tensors

M = TypeVar("M", bound=nn.Module)

ARGUMENT = "descriptor_weights="
DERIVED = "num_batches_tracked", "hw_grid"  # buffers that only some versions of a network store


def with_weights(
    make: Callable[[], M], download: Callable[[], M], weights: Weights | None, argument: str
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
                f"file or the upstream checkpoint as {argument}"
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
    module.load_state_dict({name: tensors.get(name, value) for name, value in state.items()})
    return module.eval()
