"""Descriptors, a file for each kind, behind the interface `Descriptor`."""

from collections.abc import Callable
from typing import Any

from torch import nn

from ...checkpoints.tensors import Weights
from ...checkpoints.weights import load_compact
from ...networks import CompactNetwork
from . import patches
from .aliked import AlikedDescriptor
from .base import MAX_SIZE, Descriptor
from .compact import CompactDescriptor
from .disk import DiskDescriptor
from .patches import PatchDescriptor
from .pretrained import load_into

__all__ = ["DESCRIPTORS", "CompactDescriptor", "Descriptor", "PatchDescriptor", "load_descriptor"]

DENSE: dict[str, Callable[[Weights | None, int | None], Descriptor[Any]]] = {
    "aliked": AlikedDescriptor,
    "disk": DiskDescriptor,
}
DESCRIPTORS = ("compact", *DENSE, *patches.NAMED)


def load_descriptor(
    descriptor: str | nn.Module, weights: Weights | None, disk_max_size: int | None = MAX_SIZE
) -> Descriptor[Any]:
    """The descriptor of that name, or one that runs a patch module."""
    if isinstance(descriptor, nn.Module):
        module = descriptor if weights is None else load_into(descriptor, weights)
        if isinstance(module, CompactNetwork):
            return CompactDescriptor(module)
        return PatchDescriptor(module)
    if descriptor not in DESCRIPTORS:
        raise ValueError(
            f"descriptor must be one of {', '.join(DESCRIPTORS)} or a module that takes "
            f"(B, 1, 32, 32) patches, not {descriptor!r}"
        )
    if descriptor == "compact":
        return CompactDescriptor(load_compact(weights or descriptor))
    try:
        if descriptor in DENSE:
            return DENSE[descriptor](weights, disk_max_size)
        return PatchDescriptor(patches.named_module(descriptor, weights))
    except ImportError as error:
        raise ImportError(f"{error}. The descriptor 'compact' needs no extra") from error
