"""Our own descriptor, on any image and at any keypoints."""

import torch
from torch import Tensor, nn

from ..._support.devices import send
from ...image import Raster
from ...method.shi_tomasi import to_gray
from ...method.tiles import tiles
from ...networks.compact import LENGTH, CompactNetwork

TILE_SIZE = 1024


class CompactDescriptor(nn.Module):
    """Describes keypoints that are given. `Extractor` describes its own as it finds them."""

    def __init__(self, network: CompactNetwork) -> None:
        super().__init__()
        self.network = network

    def prepare(self, raster: Raster) -> Raster:
        return raster

    def describe(self, raster: Raster, keypoints: Tensor) -> Tensor:
        """(N, 2) keypoints to (N, 128) descriptors of unit length."""
        descriptors = keypoints.new_zeros(len(keypoints), LENGTH)
        x, y = (
            own.clamp(0, side - 1) for own, side in zip(keypoints.cpu().T, raster.size, strict=True)
        )
        for tile in tiles(raster.size, TILE_SIZE, self.network.halo):
            left, top = tile.origin
            own = send(tile.owns(x - left, y - top).nonzero()[:, 0], keypoints.device)
            if len(own):
                image = raster.window(tile.rows.read, tile.columns.read, keypoints.device)[None]
                inside = keypoints[own] - send(torch.tensor([left, top]), keypoints.device)
                descriptors[own] = self.network.describe(image, to_gray(image), None, inside[None])[
                    0
                ]
        return descriptors
