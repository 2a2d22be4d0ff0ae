"""The bundled descriptor, on any image and at any keypoints."""

import torch
from torch import Tensor

from ..._support.devices import send
from ...detect.tiles import tiles
from ...image import Raster
from ...image.raster import to_gray
from ...networks import Network
from ...networks.compact import LENGTH, CompactNetwork
from .base import Descriptor

TILE_SIZE = 1024


class CompactDescriptor(Descriptor[Raster]):
    """Describes keypoints that are given. `Extractor` describes its own as it finds them."""

    def __init__(self, network: CompactNetwork) -> None:
        super().__init__()
        self.network = network

    def share(self, network: Network) -> None:
        self.network.share_trunk(network)

    def for_tiles(self, network: Network) -> CompactNetwork | None:
        return self.network if self.network.trunk is network else None

    def prepare(self, raster: Raster) -> Raster:
        return raster

    def describe(self, raster: Raster, keypoints: Tensor) -> Tensor:
        descriptors, device = keypoints.new_zeros(len(keypoints), LENGTH), keypoints.device
        last = torch.tensor(raster.size, device="cpu") - 1
        x, y = torch.minimum(keypoints.cpu().clamp_min(0), last).T
        for tile in tiles(raster.size, TILE_SIZE, self.network.halo):
            left, top = tile.origin
            inside = send(tile.owns(x - left, y - top).nonzero()[:, 0], device)
            if len(inside):
                image = raster.window(tile.rows.read, tile.columns.read, device)[None]
                points = keypoints[inside] - send(torch.tensor([left, top], device="cpu"), device)
                described = self.network.describe(image, to_gray(image), None, points[None])
                descriptors[inside] = described[0]
        return descriptors
