"""Other views of two images, for a pair that its first features leave in doubt.

Invariant features give *seeds*: matches that tell how the images are rotated, scaled and tilted.
The images are then rectified by those, for features that are more distinctive, but upright.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numpy import ndarray

from ..geometry.projective import rotation_2d, transfer
from .copies import Extract, WorkingCopy, working_side
from .filter import MAX_STRETCH, putative_matches
from .matches import Matches
from .pair import ViewPair
from .tones import inverted
from .view import View

USUAL_SIDE, MAX_ZOOM = 1024, 2
"""Smaller images are enlarged towards that side, by at most that factor, as SIFT does."""
MIN_RESIZE, MIN_STRETCH, MIN_ANGLE = 1.2, 1.25, 10
"""Smaller changes are not worth resampling an image. The angle is from a multiple of 90°."""
TILTS = np.diag([0.5, 1]), np.diag([1, 0.5])
"""As in ASIFT, a squeezed copy simulates an oblique view."""
TILTED_SIDE = 448
BLURRED_SIDE = 512
"""An image that is out of focus is sharp again at a small size."""
MIN_TEMPLATE_RATIO = 4
"""An image may be a template if the other has this many times its area."""
MAX_TEMPLATE_SIDE, MAX_TEMPLATE_KEYPOINTS = 4096, 2**16
OVERLAP_MARGIN = 0.25
"""One affine map tells the overlap only roughly, so it is widened by this share on each side."""


@dataclass(frozen=True)
class Retry:
    images: tuple[WorkingCopy, WorkingCopy]
    invariant: Extract
    upright: Extract  # the features for rectified images
    begins_invariant: bool  # else the pair begins with `upright`, and keeps to those keypoints
    max_size: int | None = None

    @property
    def shortest_side(self) -> int:
        return min(min(image.raster.size) for image in self.images)

    def alternatives(self, pair: ViewPair) -> Iterator[tuple["Retry", ViewPair]]:
        """For a pair without a geometry: other views, each with the images that it is made from."""
        for views in self._other_views(pair):
            yield self, pair.with_views(*views)
        yield self.with_images(pair, self.images[0], inverted(self.images[1]))

    def with_images(
        self, pair: ViewPair, first: WorkingCopy, second: WorkingCopy
    ) -> tuple["Retry", ViewPair]:
        """A retry on altered images, and their first views."""
        views = self._invariant_views(*map(self._at_usual_size, (first, second)))
        return replace(self, images=(first, second)), pair.with_views(*views)

    def _at_usual_size(self, image: WorkingCopy) -> WorkingCopy:
        return image.shrunk(min(self.max_size or USUAL_SIDE, USUAL_SIDE))

    def _other_views(self, pair: ViewPair) -> Iterator[tuple[View, View]]:
        """Views with invariant features, the likeliest first. Each is made only when asked for."""
        copies = [self._at_usual_size(image) for image in self.images]
        plain = pair.views
        if not self.begins_invariant or max(image.side for image in self.images) > USUAL_SIDE:
            yield (plain := self._invariant_views(*copies))
        smaller, larger = sorted(copy.side for copy in copies)
        if (zoom := self._zoom(larger)) > 1 and plain[0].pixel >= 1:
            yield self._invariant_views(*(copy.resized(round(zoom * copy.side)) for copy in copies))
        yield from self._template_views(pair)
        if 2 * smaller < larger:  # a thumbnail would use up the levels' range of scales
            yield self._invariant_views(*(copy.resized(2 * smaller) for copy in copies))
        elif larger > MIN_RESIZE * BLURRED_SIDE:
            yield self._invariant_views(*(copy.shrunk(BLURRED_SIDE) for copy in copies))
        for tilt in TILTS:
            tilted = (copy.shrunk(TILTED_SIDE).warped(tilt) for copy in copies)
            first, second = self._invariant_views(*tilted)
            yield from ((plain[0], second), (first, plain[1]))

    def _invariant_views(self, first: WorkingCopy, second: WorkingCopy) -> tuple[View, View]:
        return first.view(self.invariant), second.view(self.invariant)

    def _zoom(self, side: float) -> float:
        """How much to enlarge images of this longer side."""
        zoom = min(MAX_ZOOM, min(self.max_size or USUAL_SIDE, USUAL_SIDE) / side)
        return zoom if zoom > MIN_RESIZE else 1

    def _template_views(self, pair: ViewPair) -> Iterator[tuple[View, View]]:
        """If one image may be a small part of the other, put the other's keypoints there."""
        areas = [math.prod(image.raster.size) for image in self.images]
        small, large = np.argsort(areas)
        if areas[large] < MIN_TEMPLATE_RATIO * areas[small]:
            return
        views, budget = list(pair.views), len(pair.views[large].keypoints)
        equally_dense = len(views[small].keypoints) * areas[large] // areas[small]
        count = min(equally_dense, MAX_TEMPLATE_KEYPOINTS)
        if count <= budget:
            return
        finest = self.images[large].side / (self.max_size or MAX_TEMPLATE_SIDE)
        pixel = max(views[small].pixel, finest)
        copies = [image.resized(max(1, round(image.side / pixel))) for image in self.images]
        views[small] = copies[small].view(self.invariant)
        views[large] = dense = copies[large].view(self.invariant, top_k=count)
        found = putative_matches(pair.with_views(*views))
        if found.strongly_consistent.any():
            centre = np.median((found.points0, found.points1)[large][found.strongly_consistent], 0)
            nearest_first = np.argsort(np.linalg.norm(dense.keypoints - centre, axis=1))
            views[large] = dense.subset(np.sort(nearest_first[:budget]))
            yield views[0], views[1]

    def rectified(self, seeds: Matches) -> Matches:
        """The matches of upright features in rectified images, followed by the seeds."""
        copies = self._rectified_copies(seeds)
        pair = seeds.pair.with_views(*(copy.view(self.upright) for copy in copies))
        matches = putative_matches(pair)
        if not seeds.beat_chance:
            return matches
        if self.begins_invariant and not matches.beat_chance:
            return seeds
        return matches + seeds[seeds.consistent | seeds.aligned].carried_to(pair)

    def _rectified_copies(self, seeds: Matches) -> tuple[WorkingCopy, WorkingCopy]:
        """The overlap in both images, at the coarser one's scale, with the second warped back."""
        (first, second), affine = self.images, np.eye(3)
        if seeds.beat_chance:
            affine = affine_map(seeds)
            first = _overlap(self.images[0], self.images[1], affine)
            second = _overlap(self.images[1], self.images[0], np.linalg.inv(affine))
        scale, back = _scale_and_rectification(affine[:2, :2])
        to_coarser = np.minimum([[scale], [1 / scale]], 1)
        sizes = np.array([first.raster.size, second.raster.size]) * to_coarser
        longest = sizes.max(1)
        limits = [
            self.max_size or working_side(size) for size in np.ceil(sizes).astype(int).tolist()
        ]
        # Seeds from shrunk copies of both images may be a sign of blur.
        seed_zoom = 1 / min(view.pixel for view in seeds.pair.views)
        shrinking = min(*np.divide(limits, longest), seed_zoom)
        zoom = shrinking if shrinking < 1 else self._zoom(longest.max())
        side0, side1 = np.rint(zoom * longest).astype(int).clip(1)
        return first.resized(side0), second.resized(side1).warped(back)


def _scale_and_rectification(linear: ndarray) -> tuple[float, ndarray]:
    """A 2x2 map's change of scale, and the map that undoes the rest, as far as either is large."""
    longer, shorter = np.linalg.svd(linear, compute_uv=False)
    scale = math.sqrt(longer * shorter)
    if longer > MIN_STRETCH * shorter:
        back = np.linalg.inv(linear / scale)
    else:
        back = rotation_2d(-math.radians(snapped(angle_of(linear)))).round(12)
    return scale if max(scale, 1 / scale) > MIN_RESIZE else 1, back


def _overlap(image: WorkingCopy, other: WorkingCopy, to_other: ndarray) -> WorkingCopy:
    """The part of `image` that `other` may show."""
    corners = np.array(list(product((0, 1), repeat=2))) * other.raster.size
    outline = transfer(np.linalg.inv(to_other), corners)
    margin = OVERLAP_MARGIN * np.ptp(outline, axis=0)
    start = np.maximum(outline.min(0) - margin, 0).astype(int)
    end = np.minimum(outline.max(0) + margin, image.raster.size).astype(int)
    saves_much = 0 < np.prod((end - start).clip(0)) < math.prod(image.raster.size) / 2
    return image.cropped(*start, *end) if saves_much else image


def affine_map(matches: Matches) -> ndarray:
    """(3, 3) from the first image to the second: the median of the strong matches' local maps."""
    strong, (first, second) = matches[matches.strongly_consistent], matches.pair.views
    linear = np.median(strong.affines, 0)
    if np.linalg.det(linear) <= 0 or np.linalg.cond(linear) >= MAX_STRETCH**2:
        linear = np.eye(2)
    shift = np.median(strong.points1 - strong.points0 @ linear.T, 0)
    affine = np.vstack([np.column_stack([linear, shift]), [0, 0, 1]])
    return np.asarray(second.to_image @ affine @ np.linalg.inv(first.to_image))


def angle_of(linear: ndarray) -> float:
    """The clockwise angle of the nearest rotation, in degrees."""
    return math.degrees(math.atan2(linear[1, 0] - linear[0, 1], linear[0, 0] + linear[1, 1]))


def snapped(angle: float) -> float:
    """The nearest multiple of 90°, which needs no resampling, if that is near."""
    right_angle = 90 * round(angle / 90)
    return right_angle if abs(angle - right_angle) < MIN_ANGLE else angle
