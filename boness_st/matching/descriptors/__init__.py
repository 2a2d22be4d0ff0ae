"""Descriptors, a file a kind. Each has `prepare(raster)` and `describe(that, keypoints)`."""

from torch import nn

from ...checkpoints.tensors import Weights
from ...checkpoints.weights import load_compact
from ...networks import CompactNetwork
from . import patches
from .compact import CompactDescriptor
from .disk import MAX_SIZE, DiskDescriptor
from .patches import PatchDescriptor
from .pretrained import load_into

__all__ = ["DESCRIPTORS", "CompactDescriptor", "Descriptor", "PatchDescriptor", "load_descriptor"]

DESCRIPTORS = ("compact", "disk", *patches.NAMED)
Descriptor = CompactDescriptor | DiskDescriptor | PatchDescriptor


def load_descriptor(
    descriptor: str | nn.Module, weights: Weights | None, disk_max_size: int | None = MAX_SIZE
) -> Descriptor:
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
        if descriptor == "disk":
            return DiskDescriptor(weights, disk_max_size)
        return PatchDescriptor(patches.named_module(descriptor, weights))
    except ImportError as error:
        raise ImportError(f"{error}. The descriptor 'compact' needs no extra") from error
