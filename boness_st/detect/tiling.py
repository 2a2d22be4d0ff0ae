"""The torch back end: the method, with levels, tiles, angles and descriptors around it."""

import math
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from .._support.devices import Readback, autocast
from .._support.records import replace
from ..image import Raster
from ..image.batches import Batch
from ..image.raster import to_gray
from ..networks.invariant import HALO, LENGTH, octaves, rotations
from .detection import Detection, to_detections
from .keypoints import crowding_exponent, find_keypoints, second_nms_radius
from .method import crowding
from .method.selection import MIN_SCORE, Points, merge
from .pyramid import PENALTY, on_levels, pyramid
from .region import Region
from .request import Request
from .spacing import spaced
from .tiles import tiles, tiles_with_keypoints


def detect(
    request: Request, batches: Iterable[Batch], readback: Readback
) -> list[tuple[Detection, Tensor | None]]:
    """Each image's keypoints and any descriptors, after one host synchronisation."""
    found = [(batch.headers, find_in_tiles(request, batch)) for batch in batches]
    return to_detections(found, request.options, readback)


@torch.inference_mode()
def find_in_tiles(request: Request, batch: Batch) -> Points:
    """The best points of a batch of any size, in its images' own pixels."""
    distance, top_k = request.options.min_distance, request.top_k
    budget = None if distance else top_k  # the distance is kept across tiles
    found = []
    for images, region in _regions(request, batch):
        found.append(find_in_region(replace(request, top_k=budget), images, region))
        if budget is not None:  # keeps the memory bounded
            found = [merge(found, budget)]
    points = merge(found, budget)
    return spaced(points, distance, top_k) if distance else points


def find_in_region(
    request: Request, images: Tensor, region: Region, *, fill: bool = False
) -> Points:
    """`find_keypoints` with angles and descriptors, in pixels of the images as given."""
    network, _, options, top_k, descriptor, min_score, invariant = request
    points, corners, prediction = find_keypoints(network, images, region, options, top_k, fill=fill)
    with autocast(images.device, options.precision):
        maps, frames = invariant and octaves(corners.gray), None
        if options.oriented:
            assert invariant and maps
            angles = invariant.compass.angles(maps, points.keypoints)
            points, frames = replace(points, angles=angles), rotations(angles)
        if descriptor is not None:
            shared = prediction.features if descriptor.trunk is network else None
            shared = maps if descriptor is invariant else shared
            described = descriptor.describe(images, corners.gray, shared, points.keypoints, frames)
            points = replace(points, descriptors=described)
    if options.levels > 1:
        ranks, valid = points.scores.log() * PENALTY**region.level, points.valid()
        scores, scales = ranks.exp().clamp_min(MIN_SCORE), torch.full_like(ranks, region.pixel)
        points = replace(points, ranks=ranks, scores=scores, scales=scales).only(valid)
    if min_score is not None:  # before a resize is undone, which changes the scores
        points = points.only(points.scores > min_score)
    return region.to_image(points, rescore=network.ranks_by_error)


def _regions(request: Request, batch: Batch) -> Iterator[tuple[Tensor, Region]]:
    """Each tile of each level. Most images are one tile."""
    network, options = request.network, request.options
    soft_reach = crowding.REACH if crowding_exponent(network, options) else 0
    reach = math.ceil(2 * network.reach) + second_nms_radius(network, options) + soft_reach
    halo = network.halo + soft_reach + max(0, options.nms_radius - 2)
    halo = max([halo, *(each.halo for each in (request.descriptor, request.invariant) if each)])

    small = batch.shrunk(options.max_size)
    zoom = batch.size[0] / small.size[0], batch.size[1] / small.size[1]
    masks = batch.masks(options.mask_margin, options.max_size)
    for index, level in enumerate(pyramid(small, options.levels)):
        whole = Region(batch.size, options.border, masks, zoom, index)
        parts = tiles(level.size, options.tile_size, halo)
        for tile in parts:
            region = replace(whole, tile=tile, reach=reach) if len(parts) > 1 else whole
            yield level.window(tile.rows.read, tile.columns.read), region


def describe(
    request: Request, raster: Raster, keypoints: Tensor, scales: Tensor, angles: Tensor
) -> tuple[Tensor, Tensor | None]:
    """The angles of given keypoints, with those that are NaN found; and any descriptors."""
    network, options, angles = request.invariant, request.options, angles.clone()
    assert network
    descriptors = keypoints.new_zeros(len(keypoints), LENGTH) if request.descriptor else None
    for level in on_levels(raster, options.max_size, keypoints, scales):
        parts = tiles_with_keypoints(level.raster, level.keypoints, options.tile_size, HALO)
        for inside, image, points in parts:
            rows, sizes, gray = level.rows[inside], level.sizes[inside][None], to_gray(image)
            with autocast(keypoints.device, options.precision):
                maps = octaves(gray)
                found = network.compass.angles(maps, points, sizes)[0] if options.oriented else 0
                angles[rows] = torch.where(angles[rows].isnan(), found, angles[rows])
                if descriptors is not None:
                    frames = rotations(angles[rows]) * sizes[..., None, None]
                    descriptors[rows] = network.describe(image, gray, maps, points, frames)[0]
    return angles, descriptors
