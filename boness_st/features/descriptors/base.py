"""The interface of every descriptor."""

from typing import Generic, TypeVar

from torch import Tensor, nn

from ...detect.request import TileDescriptor
from ...image import Raster
from ...networks import Network

Prepared = TypeVar("Prepared")

MAX_SIZE = 2048
"""DISK and ALIKED cannot be tiled, so they describe a larger image at this longer side."""


class Descriptor(nn.Module, Generic[Prepared]):
    """Describes keypoints in two steps, so that several detectors can share the first."""

    max_size: int | None = None
    """A larger image is described at this longer side."""

    keypoint_size: float | None = None
    """For a patch descriptor, the patch as OpenCV's `KeyPoint.size` gives it."""

    def prepare(self, raster: Raster) -> Prepared:
        """The part of the work that does not depend on the keypoints."""
        raise NotImplementedError

    def describe(self, prepared: Prepared, keypoints: Tensor) -> Tensor:
        """(N, 2) keypoints to (N, D) descriptors of unit length."""
        raise NotImplementedError

    def share(self, network: Network) -> None:
        """Reuse the features of a detector's network, if they are of any use."""

    def for_tiles(self, network: Network) -> TileDescriptor | None:
        """The form that describes each tile as `network` detects in it, if that saves work."""
        return None
