"""The method in one screen: propose, predict, place, select. Every way of detecting comes here."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .image.batches import Batch
from .method import crowding, selection
from .method.candidates import propose
from .method.selection import Points
from .method.tiles import Tile, tiles
from .networks import CompactNetwork, Network, autocast
from .options import Options


@dataclass(frozen=True)
class Finder:
    """Finds the best `top_k` points of images of one `size`, on their (B, H, W) `masks`."""

    network: Network
    options: Options
    top_k: int | None
    size: tuple[int, int]
    masks: Tensor | None
    descriptor: CompactNetwork | None = None
    min_score: float | None = None

    def __call__(
        self,
        images: Tensor,
        tile: Tile | None = None,
        scale: tuple[float, float] | None = None,
        *,
        fill: bool = False,
    ) -> Points:
        """In (B, C, H, W) images, which may be a `tile` of images shrunk by `scale`."""
        network, options = self.network, self.options
        # Only `refined` moves points, so only it needs a second NMS.
        radius = max(2, options.nms_radius) if network.moves_keypoints else 0
        # Of a tile's overlap, only the corners that can affect one of the tile matter.
        reach = math.ceil(2 * network.reach) + radius + self._crowding_reach
        within = tile.region(images, reach) if tile else None

        candidates = propose(images, options.nms_radius, options.min_response, within)
        with autocast(images.device, options.precision):
            prediction = network(candidates)
        if self._crowding:
            prediction = crowding.with_crowding(candidates, prediction, self._crowding)
        points = selection.place(candidates, prediction, radius)
        if self.min_score is not None:  # before a resize is undone, which changes the scores
            points = points.only(points.scores > self.min_score)
        if tile:
            points = selection.shift(points.only(tile.owns(points.x, points.y)), *tile.origin)
        if scale:
            points = selection.enlarge(points, scale, rescore=not network.moves_keypoints)
        points = selection.confine(points, self.size, options.border, self.masks)
        points = selection.best(points, self.top_k, fill=fill)
        if self.descriptor is None:
            return points

        shared = prediction.features if self.descriptor.trunk is network else None
        with autocast(images.device, options.precision):
            described = self.descriptor.describe(images, candidates.gray, shared, points.seen_at)
        return points._replace(descriptors=described)

    @torch.inference_mode()
    def in_tiles(self, batch: Batch) -> Points:
        """Shrink the images if the options say so, and take them a tile at a time."""
        (width, height), small = self.size, batch.shrunk(self.options.max_size)
        scale = None if small.size == self.size else (width / small.size[0], height / small.size[1])
        halo = self.network.halo + self._crowding_reach + max(0, self.options.nms_radius - 2)
        halo = max(halo, self.descriptor.halo) if self.descriptor else halo
        parts, found = tiles(small.size, self.options.tile_size, halo), []
        for tile in parts:
            images = small.window(tile.rows.read, tile.columns.read)
            found.append(self(images, tile if len(parts) > 1 else None, scale))
            if self.top_k is not None:  # keeps the memory bounded
                found = [selection.merge(found, self.top_k)]
        return selection.merge(found, self.top_k)

    @property
    def _crowding(self) -> float:
        given = self.options.crowding
        if given and self.network.moves_keypoints:
            raise ValueError("crowding is for weights that rank by their errors, unlike refined")
        return self.network.crowding if given is None else given

    @property
    def _crowding_reach(self) -> int:
        return crowding.REACH if self._crowding else 0
