"""Our own descriptors. Both describe an image of any size, a tile at a time."""

from typing import Any, ClassVar

from torch import Tensor

from ...detect.detector import BoNeSSST, orient_by
from ...detect.options import Options
from ...detect.tiling import tiles_with_keypoints
from ...image.raster import Raster, to_gray
from ...networks import Network, compact, invariant
from .base import KEYPOINT_SIZE, Descriptor


class BundledDescriptor(Descriptor[Raster]):
    """Runs a network that is a `TileDescriptor`."""

    length: ClassVar[int]

    def __init__(self, network: Any) -> None:
        super().__init__()
        self.network = network

    def exported(self) -> Any:
        return self.network

    def describe(self, raster: Raster, keypoints: Tensor) -> Tensor:
        """Upright, and at one scale."""
        descriptors = keypoints.new_zeros(len(keypoints), self.length)
        parts = tiles_with_keypoints(raster, keypoints, Options.tile_size, self.network.halo)
        for inside, image, points in parts:
            descriptors[inside] = self.network.describe(image, to_gray(image), None, points)[0]
        return descriptors


class CompactDescriptor(BundledDescriptor):
    length = compact.LENGTH

    def share(self, detector: BoNeSSST) -> None:
        self.network.share_trunk(detector.network)

    def for_tiles(self, network: Network, options: Options) -> Any:
        # Under a min_distance, the keypoints are known only after the last tile.
        return self.network if self.network.trunk is network and not options.min_distance else None


class InvariantDescriptor(BundledDescriptor):
    """With scales and angles, the detector's back ends run it."""

    length = invariant.LENGTH
    keypoint_size = KEYPOINT_SIZE
    follows_frames = True
    defaults: ClassVar[dict[str, Any]] = {"levels": 4, "oriented": True}

    def share(self, detector: BoNeSSST) -> None:
        """Each training settles on its own directions, so the detector must use this one's."""
        orient_by(detector, self.network)

    def for_tiles(self, network: Network, options: Options) -> Any:
        return self.network
