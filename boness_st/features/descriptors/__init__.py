"""Descriptors, a file for each kind, behind the interface `Descriptor`."""

from collections.abc import Callable
from typing import Any

from torch import nn

from ...checkpoints.tensors import Weights, load_into
from ...checkpoints.weights import load_descriptor_network as load
from ...networks import CompactNetwork
from ...networks.invariant import InvariantNetwork
from .aliked import AlikedDescriptor
from .base import MAX_SIZE, Descriptor
from .bundled import CompactDescriptor, InvariantDescriptor
from .disk import DiskDescriptor
from .patches import PatchDescriptor, named_module

__all__ = ["DESCRIPTORS", "CompactDescriptor", "Descriptor", "PatchDescriptor", "load_descriptor"]

DESCRIPTORS: dict[str, Callable[[Weights | None, int | None], Descriptor[Any]]] = {
    "compact": lambda file, _: CompactDescriptor(load(CompactNetwork, file or "compact")),
    "invariant": lambda file, _: InvariantDescriptor(load(InvariantNetwork, file or "invariant")),
    "aliked": AlikedDescriptor,
    "disk": DiskDescriptor,
    "hardnet": lambda file, _: PatchDescriptor(named_module("HardNet", file)),
    "tfeat": lambda file, _: PatchDescriptor(named_module("TFeat", file)),
}
"""Each is made from its weights, and the longest side at which a dense one may describe."""
AROUND: dict[type, Callable[[Any], Descriptor[Any]]] = {
    CompactNetwork: CompactDescriptor,
    InvariantNetwork: InvariantDescriptor,
    Descriptor: lambda descriptor: descriptor,
    nn.Module: PatchDescriptor,
}
"""The descriptor for a module, by its class."""


def load_descriptor(
    descriptor: str | nn.Module, weights: Weights | None, disk_max_size: int | None = MAX_SIZE
) -> Descriptor[Any]:
    """The descriptor of that name, or one that runs a patch module."""
    if isinstance(descriptor, nn.Module):
        module = descriptor if weights is None else load_into(descriptor, weights)
        return next(AROUND[kind] for kind in type(module).__mro__ if kind in AROUND)(module)
    if not isinstance(descriptor, str) or descriptor not in DESCRIPTORS:
        raise ValueError(
            f"descriptor must be one of {', '.join(DESCRIPTORS)} or a module that takes "
            f"(B, 1, 32, 32) patches, not {descriptor!r}"
        )
    try:
        return DESCRIPTORS[descriptor](weights, disk_max_size)
    except ImportError as error:
        raise ImportError(f"{error}. The descriptor 'compact' needs no extra") from error
