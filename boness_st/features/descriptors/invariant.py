"""The bundled descriptor for any rotation and scale. The detector's back ends run it."""

from typing import Any, ClassVar

from torch import Tensor

from ...checkpoints.tensors import Weights
from ...checkpoints.weights import load_descriptor_network
from ...detect.detector import BoNeSSST
from ...detect.options import Options
from ...detect.tiles import tiles_with_keypoints
from ...image.raster import Raster, to_gray
from ...networks import Network
from ...networks.invariant import HALO, LENGTH, InvariantNetwork
from .base import KEYPOINT_SIZE, Descriptor


class InvariantDescriptor(Descriptor[Raster]):
    keypoint_size = KEYPOINT_SIZE
    follows_frames = True
    defaults: ClassVar[dict[str, Any]] = {"levels": 4, "oriented": True}

    def __init__(self, network: InvariantNetwork) -> None:
        super().__init__()
        self.network = network

    @classmethod
    def load(cls, weights: Weights | None, max_size: int | None) -> "InvariantDescriptor":
        return cls(load_descriptor_network(InvariantNetwork, weights or InvariantNetwork.name))

    def share(self, detector: BoNeSSST) -> None:
        """Each training has its own idea of a keypoint's direction, so the detector follows it."""
        vars(detector)["_orients"] = self.network  # not as a submodule

    def for_tiles(self, network: Network, options: Options) -> InvariantNetwork:
        return self.network

    def exported(self) -> InvariantNetwork:
        return self.network

    def describe(self, raster: Raster, keypoints: Tensor) -> Tensor:
        """Upright and at one scale, as when an evaluation shares it among detectors."""
        descriptors = keypoints.new_zeros(len(keypoints), LENGTH)
        for inside, image, points in tiles_with_keypoints(
            raster, keypoints, Options.tile_size, HALO
        ):
            descriptors[inside] = self.network.describe(image, to_gray(image), None, points)[0]
        return descriptors
