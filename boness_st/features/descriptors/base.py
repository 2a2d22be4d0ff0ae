"""The interface of every descriptor."""

from typing import Any, ClassVar, Generic, TypeVar, cast

from torch import Tensor, nn

from ...detect.detector import BoNeSSST
from ...detect.options import Options
from ...detect.request import TileDescriptor
from ...image import Raster
from ...networks import Network

Prepared = TypeVar("Prepared")

KEYPOINT_SIZE = 32 / 2 / 6
"""LightGlue's `scales` for a patch of 32 px: as for SIFT, a sixth of its radius."""
MAX_SIZE = 2048
"""DISK and ALIKED cannot be tiled, so they describe a larger image at this longer side."""


class Descriptor(nn.Module, Generic[Prepared]):
    """Describes keypoints in two steps, so that several detectors can share the first."""

    max_size: int | None = None
    """A larger image is described at this longer side."""

    keypoint_size: float | None = None
    """For a patch descriptor, the patch as OpenCV's `KeyPoint.size` gives it."""

    follows_frames = False
    """Whether it has `describe_frames`, and so can follow `levels` and `oriented`."""

    defaults: ClassVar[dict[str, Any]] = {}
    """The options that it wants of the detector, unless told otherwise."""

    def prepare(self, raster: Raster) -> Prepared:
        """The part of the work that does not depend on the keypoints."""
        return cast(Prepared, raster)

    def describe(self, prepared: Prepared, keypoints: Tensor) -> Tensor:
        """(N, 2) keypoints to (N, D) descriptors of unit length."""
        raise NotImplementedError

    def describe_frames(self, prepared: Prepared, keypoints: Tensor, frames: Tensor) -> Tensor:
        """`describe`, through (N, 2, 2) frames that turn each patch and scale it a little."""
        raise NotImplementedError

    def share(self, detector: BoNeSSST) -> None:
        """Share networks with the detector, where that is of use."""

    def for_tiles(self, network: Network, options: Options) -> TileDescriptor | None:
        """The form that describes each tile as `network` detects in it, if that saves work."""
        return None

    def exported(self) -> TileDescriptor | None:
        """The form that goes into an ONNX graph."""
        raise ValueError("of the descriptors, only compact and invariant can be exported")


class NoDescriptor(Descriptor[Raster]):
    """Gives no numbers, so that a detector by itself can be an `Extractor` too."""

    follows_frames = True

    def describe(self, raster: Raster, keypoints: Tensor) -> Tensor:
        return keypoints[:, :0]

    def exported(self) -> None:
        return None
