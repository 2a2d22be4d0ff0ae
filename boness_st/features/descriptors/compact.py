"""The bundled descriptor for upright images, at any keypoints."""

from torch import Tensor

from ...checkpoints.tensors import Weights
from ...checkpoints.weights import load_descriptor_network
from ...detect.detector import BoNeSSST
from ...detect.options import Options
from ...detect.tiles import tiles_with_keypoints
from ...image.raster import Raster, to_gray
from ...networks import Network
from ...networks.compact import LENGTH, CompactNetwork
from .base import Descriptor


class CompactDescriptor(Descriptor[Raster]):
    def __init__(self, network: CompactNetwork) -> None:
        super().__init__()
        self.network = network

    @classmethod
    def load(cls, weights: Weights | None, max_size: int | None) -> "CompactDescriptor":
        return cls(load_descriptor_network(CompactNetwork, weights or CompactNetwork.name))

    def share(self, detector: BoNeSSST) -> None:
        self.network.share_trunk(detector.network)

    def for_tiles(self, network: Network, options: Options) -> CompactNetwork | None:
        # Under a min_distance, the keypoints are known only after the last tile.
        return self.network if self.network.trunk is network and not options.min_distance else None

    def exported(self) -> CompactNetwork:
        return self.network

    def describe(self, raster: Raster, keypoints: Tensor) -> Tensor:
        descriptors, network = keypoints.new_zeros(len(keypoints), LENGTH), self.network
        parts = tiles_with_keypoints(raster, keypoints, Options.tile_size, network.halo)
        for inside, image, points in parts:
            descriptors[inside] = network.describe(image, to_gray(image), None, points)[0]
        return descriptors
