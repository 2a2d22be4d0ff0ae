"""The torch back end: the method on each tile of each level, with angles and descriptors."""

import dataclasses
import math
from collections.abc import Iterable, Iterator
from itertools import islice, product
from typing import NamedTuple

import torch
from numpy import ndarray
from torch import Tensor

from .._support.devices import Readback, autocast, send
from .._support.ops import replace, resize_points
from ..image.batches import Batch
from ..image.pyramid import FACTOR, on_levels, pyramid
from ..image.raster import Raster, to_gray
from ..networks import STRIDE
from ..networks.invariant import HALO, LENGTH, octaves, rotations
from .detection import Detection, to_detections
from .method.keypoints import MIN_SCORE, Points, best, find_keypoints, merge, reach_and_halo
from .request import Request

PENALTY = 1.05
"""The levels compete for `top_k` by their errors, each in its own pixels and times this factor for
each step down. That gives a level of a photograph about the share of its area, with no quota."""


class Span(NamedTuple):
    """A tile along one axis: what it reads of the image, and the part of that which it owns."""

    read: slice
    start: int  # from the tile's first pixel
    stop: int

    def owns(self, coordinates: Tensor, slack: int = 0) -> Tensor:
        return (coordinates >= self.start - slack) & (coordinates < self.stop + slack)


class Tile(NamedTuple):
    columns: Span
    rows: Span

    @property
    def origin(self) -> tuple[int, int]:
        """The image's (x, y) of the tile's first pixel."""
        return self.columns.read.start, self.rows.read.start

    def owns(self, x: Tensor, y: Tensor, slack: int = 0) -> Tensor:
        """Whether pixels lie in the part that the tile owns, or within `slack` of it."""
        return self.columns.owns(x, slack) & self.rows.owns(y, slack)


class Region(NamedTuple):
    """Whole images, or one `tile` of them; shrunk by `zoom`, and then to a `level`."""

    size: tuple[int, int]  # (width, height) of the images as given
    border: float
    masks: Tensor | None  # (B, H, W) booleans, of that size
    zoom: tuple[float, float] = (1, 1)
    level: int = 0
    tile: Tile | None = None
    reach: int = 0  # a corner this far outside the tile can still affect one inside

    @property
    def scale(self) -> tuple[float, float]:
        """The width and the height of its pixels, in the images as given."""
        return self.zoom[0] * FACTOR**self.level, self.zoom[1] * FACTOR**self.level

    @property
    def pixel(self) -> float:
        return math.sqrt(self.scale[0] * self.scale[1])

    def searched(self, images: Tensor) -> Tensor | None:
        """(H, W) booleans: where to propose corners. None is everywhere."""
        if self.tile is None:
            return None
        y, x = (torch.arange(length, device=images.device) for length in images.shape[-2:])
        return self.tile.owns(x, y[:, None], self.reach)

    def allows(self, points: Points) -> Tensor:
        """Whether each point belongs to the tile, and lies inside the border and on its mask."""
        (x, y), (width, height) = self._in_image(points.keypoints).unbind(-1), self.size
        border = self.border
        keep = (x >= border) & (y >= border) & (x + border <= width - 1)
        keep = keep & (y + border <= height - 1)
        if self.tile is not None:
            keep = keep & self.tile.owns(points.x, points.y)
        if self.masks is not None:
            column = x.round().long().clamp(0, width - 1)
            row = y.round().long().clamp(0, height - 1)
            keep = keep & self.masks.flatten(1).gather(1, row * width + column)
        return keep

    def to_image(self, points: Points, *, rescore: bool) -> Points:
        """Map points to the images as given. With `rescore`, scores follow the errors' zoom."""
        points = replace(points, keypoints=self._in_image(points.keypoints))
        if self.tile is not None:
            left, top = self.tile.origin
            points = replace(points, x=points.x + left, y=points.y + top)
        if self.scale == (1, 1):
            return points
        factors = _pair(self.scale, points.ranks)
        zoomed = points.scores ** math.sqrt(self.zoom[0] * self.zoom[1])
        return replace(
            points,
            errors=points.errors * self.pixel,
            scores=zoomed.clamp_min(MIN_SCORE) if rescore else points.scores,
            covariances=points.covariances * factors * factors[:, None],
        )

    def _in_image(self, keypoints: Tensor) -> Tensor:
        if self.tile is not None:
            keypoints = keypoints + _pair(self.tile.origin, keypoints)
        if self.scale != (1, 1):
            keypoints = resize_points(keypoints, _pair(self.scale, keypoints))
        return keypoints


def detect(
    request: Request, batches: Iterable[Batch], readback: Readback
) -> list[tuple[Detection, Tensor | None]]:
    """Each image's keypoints and any descriptors, after one host synchronisation."""
    if request.invariant and request.options.levels > 1 and request.device.type == "cpu":
        return _describing_last(request, batches, readback)
    found = [(batch.headers, find_in_tiles(request, batch)) for batch in batches]
    return to_detections(found, request.options, readback)


def _describing_last(
    request: Request, batches: Iterable[Batch], readback: Readback
) -> list[tuple[Detection, Tensor | None]]:
    """Describe only the keypoints that win over all levels. A GPU would have to wait for those."""
    upright = dataclasses.replace(request.options, oriented=False)
    plain, results = replace(request, options=upright, descriptor=None, invariant=None), {}
    for batch in batches:
        for number, (found, _) in zip(batch.rasters, detect(plain, [batch], readback), strict=True):
            unknown = torch.full_like(found.angles, math.nan)
            with torch.no_grad():
                angles, rows = describe(
                    request, batch.rasters[number], found.keypoints, found.scales, unknown
                )
            results[number] = (
                dataclasses.replace(found, angles=angles, oriented=request.options.oriented),
                rows,
            )
    return [results[number] for number in sorted(results)]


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
    """The best points of a region, with angles and descriptors, in the images' own pixels."""
    network, _, options, top_k, descriptor, min_score, invariant = request
    points, corners, prediction = find_keypoints(network, images, options, region.searched(images))
    points = best(points.only(region.allows(points)), top_k, fill=fill)  # the most stable win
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
    reach, halo = reach_and_halo(network, options)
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


def tiles(size: tuple[int, int], tile_size: int, halo: int) -> list[Tile]:
    """Tiles that own each pixel once, and read `halo` pixels around it."""
    spans = (_spans(length, tile_size, math.ceil(halo / STRIDE) * STRIDE) for length in size)
    return [Tile(*both) for both in product(*spans)]


def tiles_with_keypoints(
    raster: Raster, keypoints: Tensor, tile_size: int, halo: int
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """For each tile that owns some of (N, 2) keypoints: which they are, the tile as (1, C, h, w),
    and those keypoints in it as (1, M, 2).
    """
    last, device = torch.tensor(raster.size, device="cpu") - 1, keypoints.device
    x, y = torch.minimum(keypoints.cpu().clamp_min(0), last).T
    for tile in tiles(raster.size, tile_size, halo):
        left, top = tile.origin
        inside = send(tile.owns(x - left, y - top).nonzero()[:, 0], device)
        if len(inside):
            points = keypoints[inside] - send(torch.tensor(tile.origin, device="cpu"), device)
            image = raster.window(tile.rows.read, tile.columns.read, device)
            yield inside, image[None], points[None]


def _spans(length: int, tile_size: int, halo: int) -> Iterator[Span]:
    count = 1 if length <= tile_size + 2 * halo else math.ceil(length / tile_size)
    step = math.ceil(length / count / STRIDE) * STRIDE
    for start in range(0, length, step):
        first = max(start - halo, 0)
        yield Span(slice(first, start + step + halo), start - first, start + step - first)


def _pair(values: tuple[float, float], like: Tensor) -> Tensor:
    return send(torch.tensor(values, dtype=torch.float32, device="cpu"), like.device)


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


def spaced(points: Points, min_distance: float, top_k: int | None) -> Points:
    """Of sorted points, the first `top_k` that are `min_distance` from all that were kept before.

    Each choice depends on the earlier ones, so this runs on the host.
    """
    on_host = torch.cat([points.keypoints, points.valid()[..., None].float()], -1).cpu().numpy()
    keep = torch.zeros(on_host.shape[:2], dtype=torch.bool, device="cpu")
    for image, rows in enumerate(on_host):
        chosen = _greedy(rows[rows[:, 2] > 0, :2], min_distance)  # the valid points come first
        keep[image, list(islice(chosen, top_k))] = True
    return best(points.only(send(keep, points.ranks.device)), top_k)


def _greedy(keypoints: ndarray, min_distance: float) -> Iterator[int]:
    """The indices of the points that are kept. A grid lists, in each cell, those near to it."""
    cell = max(min_distance, 1)
    near: dict[tuple[float, float], list[complex]] = {}
    for index, (x, y) in enumerate(map(ndarray.tolist, keypoints)):
        point, column, row = complex(x, y), x // cell, y // cell
        if all(abs(point - kept) >= min_distance for kept in near.get((column, row), ())):
            yield index
            for dx, dy in product((-1, 0, 1), repeat=2):
                near.setdefault((column + dx, row + dy), []).append(point)
