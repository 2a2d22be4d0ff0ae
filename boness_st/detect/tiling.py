"""The torch back end: the method, with resizing, tiles and descriptors around it."""

import math
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from .._support.devices import Readback, autocast
from .._support.records import replace
from ..image.batches import Batch
from ..networks import Network
from .detection import Detection, to_detections
from .keypoints import crowding_exponent, find_keypoints, second_nms_radius
from .method import crowding
from .method.selection import Points, merge
from .options import Options
from .region import Region
from .request import Request, TileDescriptor
from .spacing import spaced
from .tiles import tiles


def detect(
    request: Request, batches: Iterable[Batch], readback: Readback
) -> list[tuple[Detection, Tensor | None]]:
    """Each image's keypoints and any descriptors, after one host synchronisation."""
    found = [(batch.headers, find_in_tiles(request, batch)) for batch in batches]
    return to_detections(found, readback)


@torch.inference_mode()
def find_in_tiles(request: Request, batch: Batch) -> Points:
    """The best points of a batch of any size, in its images' own pixels."""
    network, _, options, top_k, descriptor, min_score = request
    budget = None if options.min_distance else top_k  # the distance is kept across tiles
    found = []
    for images, region in _regions(network, batch, options, descriptor.halo if descriptor else 0):
        points = find_and_describe(network, images, region, options, budget, descriptor)
        if min_score is not None:  # before a resize is undone, which changes the scores
            points = points.only(points.scores > min_score)
        found.append(region.to_image(points, rescore=network.ranks_by_error))
        if budget is not None:  # keeps the memory bounded
            found = [merge(found, budget)]
    points = merge(found, budget)
    return spaced(points, options.min_distance, top_k) if options.min_distance else points


def find_and_describe(
    network: Network,
    images: Tensor,
    region: Region,
    options: Options,
    top_k: int | None,
    descriptor: TileDescriptor | None,
    *,
    fill: bool = False,
) -> Points:
    """`find_keypoints`, with descriptors if there is a `descriptor`."""
    points, corners, prediction = find_keypoints(network, images, region, options, top_k, fill=fill)
    if descriptor is None:
        return points
    shared = prediction.features if descriptor.trunk is network else None
    with autocast(images.device, options.precision):
        described = descriptor.describe(images, corners.gray, shared, points.keypoints)
    return replace(points, descriptors=described)


def _regions(
    network: Network, batch: Batch, options: Options, min_halo: int
) -> Iterator[tuple[Tensor, Region]]:
    """Each tile of the batch, at the size of detection. Most images are one tile."""
    (width, height), small = batch.size, batch.shrunk(options.max_size)
    scale = None if small.size == batch.size else (width / small.size[0], height / small.size[1])
    masks = batch.masks(options.mask_margin, options.max_size)
    whole = Region(batch.size, options.border, masks, scale)

    soft_reach = crowding.REACH if crowding_exponent(network, options) else 0
    reach = math.ceil(2 * network.reach) + second_nms_radius(network, options) + soft_reach
    halo = max(network.halo + soft_reach + max(0, options.nms_radius - 2), min_halo)
    parts = tiles(small.size, options.tile_size, halo)
    for tile in parts:
        region = replace(whole, tile=tile, reach=reach) if len(parts) > 1 else whole
        yield small.window(tile.rows.read, tile.columns.read), region
