"""Help a pair that matches poorly, with features that hold at any rotation and scale.

Their matches give the map by which to rectify the images, and then serve the fit too.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numpy import ndarray

from ..geometry.projective import transfer
from .core.affines import MAX_STRETCH
from .core.putative import putative_matches
from .core.verification import first_pass, min_coverage
from .types import Matches, ViewPair
from .view import Extract, WorkingCopy

ENOUGH_COVERAGE = 400
"""A pair whose own matches cover this many cells gets no search."""
CERTAIN_COVERAGE = 60
"""With this coverage, a pair needs no other views unless its images differ greatly."""
MAX_ANGLE, MAX_SCALE = 25, 1.9
"""Within this angle and scale, upright descriptors need no rectifying."""
MIN_STRETCH, MIN_RESCALE = 1.25, 1.35
"""A pair that is not certain is also rectified if it is stretched or scaled by more than these."""
RIGHT_ANGLE_TOLERANCE = 10
MIN_WORKING_SIDE, MAX_WORKING_SIDE = 512, 1600
TILTS = np.diag([0.5, 1]), np.diag([1, 0.5])
"""As in ASIFT, a squeezed copy simulates an oblique view."""
MIN_TEMPLATE_RATIO = 4
"""An image may be a template if the other has this many times its area."""
MAX_TEMPLATE_SIDE, MAX_TEMPLATE_KEYPOINTS = 4096, 2**16
USUAL_SIDE, TILTED_SIDE = 1024, 448
"""Invariant features are found at no more than these sizes. Nor are images enlarged further."""
MIN_ZOOM = 1.2
CLEAR_COVERAGE = 1.5
"""Tilts are tried for a pair with less than this multiple of the minimum coverage."""


@dataclass(frozen=True)
class Search:
    images: tuple[WorkingCopy, WorkingCopy]
    extract: Extract  # the pair's own kind of features
    invariant: Extract
    max_size: int | None = None

    @property
    def _usual_side(self) -> int:
        return min(self.max_size or USUAL_SIDE, USUAL_SIDE)

    def improve(self, matches: Matches) -> Matches:
        """The matches of these or of better views, followed by any invariant ones."""
        if _coverage(matches) >= ENOUGH_COVERAGE:
            return matches
        matches = _better(matches, self._enlarged(matches))
        matches = _better(matches, self._around_template(matches))
        more = self._invariant_matches(matches)
        matches = _better(matches, self._rectified(matches, max(matches, more, key=_coverage)))
        if _coverage(more) < min_coverage(more.pair):  # they may be chance
            return matches
        if _coverage(matches) < CERTAIN_COVERAGE <= _coverage(more):  # as when one is out of focus
            small = [min(image.side, MIN_WORKING_SIDE) for image in self.images]
            matches = _better(matches, self._warped(matches.pair, more, small))
        return matches + _carried(more[more.consistent], matches.pair)

    def _enlarged(self, matches: Matches) -> ViewPair | None:
        """Take small images at up to twice their size, as SIFT does.

        Enlarged blur looks like parallax, so a pair that a rotation explains is left as it is.
        """
        zoom = min(2, self._usual_side / max(image.side for image in self.images))
        if zoom < MIN_ZOOM or _coverage(matches) < min_coverage(matches.pair):
            return None
        if first_pass(matches)[1].kind == "rotation":
            return None
        copies = (image.resized(round(zoom * image.side)) for image in self.images)
        return matches.pair.with_views(*(copy.view(self.extract) for copy in copies))

    def _invariant_matches(self, matches: Matches) -> Matches:
        """Match invariant features. If nothing has matched yet, also tilt each image in turn."""
        pair = matches.pair
        zoom = max(1, 1 / max(view.pixel for view in pair.views))  # if they have been enlarged
        copies = [x.resized(min(round(zoom * x.side), self._usual_side)) for x in self.images]
        first, second = (copy.view(self.invariant) for copy in copies)
        plain = putative_matches(pair.with_views(first, second))
        smaller, larger = sorted(copy.side for copy in copies)
        if 2 * smaller < larger:  # a thumbnail would use up the levels' range of scales
            views = (copy.resized(2 * smaller).view(self.invariant) for copy in copies)
            plain = _better(plain, pair.with_views(*views))
        if max(map(_coverage, (matches, plain))) >= CLEAR_COVERAGE * min_coverage(plain.pair):
            return plain
        left, right = (
            [copy.shrunk(TILTED_SIDE).warped(tilt).view(self.invariant) for tilt in TILTS]
            for copy in copies
        )
        tried = *product([first], right), *product(left, [second])
        return max(plain, *(putative_matches(pair.with_views(*x)) for x in tried), key=_coverage)

    def _around_template(self, matches: Matches) -> ViewPair | None:
        """If one image may be a small part of the other, put the other's keypoints there."""
        areas, pair = [math.prod(image.raster.size) for image in self.images], matches.pair
        small, large = np.argsort(areas)
        is_template = areas[large] >= MIN_TEMPLATE_RATIO * areas[small]
        if not is_template or _coverage(matches) >= CERTAIN_COVERAGE:
            return None
        views = list(pair.views)
        finest = self.images[large].side / (self.max_size or MAX_TEMPLATE_SIDE)
        pixel = max(views[small].pixel, finest)
        count = len(views[small].keypoints) * areas[large] // areas[small]
        if (count := min(count, MAX_TEMPLATE_KEYPOINTS)) <= len(views[large].keypoints):
            return None
        copies = [image.resized(max(1, round(image.side / pixel))) for image in self.images]
        views[small] = copies[small].view(self.extract)
        views[large] = dense = copies[large].view(self.extract, top_k=count)
        found = putative_matches(pair.with_views(*views)).strong
        if not len(found):
            return None
        centre = np.median((found.points0, found.points1)[large], 0)
        nearest_first = np.argsort(np.linalg.norm(dense.keypoints - centre, axis=1))
        views[large] = dense.subset(np.sort(nearest_first[: len(pair.views[large].keypoints)]))
        return pair.with_views(*views)

    def _rectified(self, matches: Matches, seeds: Matches) -> ViewPair | None:
        """Rectify by the seeds' affine map, unless it shows that the views are alike already."""
        views = matches.pair.views
        if _coverage(seeds) < min_coverage(seeds.pair):
            return None
        affine = affine_map(seeds.strong)
        left = np.linalg.solve(views[1].to_image[:2, :2], affine @ views[0].to_image[:2, :2])
        longer, shorter = np.linalg.svd(left, compute_uv=False)
        scale = math.exp(abs(math.log(max(longer * shorter, 1e-12))) / 2)
        sides = [image.side / view.pixel for image, view in zip(self.images, views, strict=True)]
        unlike = abs(angle_of(left)) > MAX_ANGLE or scale > MAX_SCALE
        if _coverage(matches) < CERTAIN_COVERAGE:
            unlike |= longer > MIN_STRETCH * shorter or scale > MIN_RESCALE
            unlike |= round(max(sides)) > MAX_WORKING_SIDE
        return self._warped(matches.pair, seeds, sides) if unlike else None

    def _warped(self, pair: ViewPair, seeds: Matches, sides: Sequence[float]) -> ViewPair | None:
        """Both images at one scale, near that of the coarser view, and the second warped back."""
        affine = affine_map(seeds.strong)
        if np.linalg.det(affine) <= 0 or np.linalg.cond(affine) >= MAX_STRETCH**2:
            return None
        (first, second), (longer, shorter) = self.images, np.linalg.svd(affine, compute_uv=False)
        scale = math.sqrt(longer * shorter)
        extents = np.array([first.side, second.side / scale])
        coarser = int(np.argmin(np.divide(sides, extents)))
        side = max(sides[coarser], min(2 * sides[coarser], MIN_WORKING_SIDE))
        zoom = min(min(side, MAX_WORKING_SIDE) / extents[coarser], MAX_WORKING_SIDE / extents.min())
        zoom = min(zoom, (self.max_size or math.inf) / extents.max())
        side0, side1 = np.rint(extents * zoom).astype(int).clip(1)
        second = second.resized(side1)
        if longer > MIN_STRETCH * shorter:
            second = second.warped(np.linalg.inv(affine / scale))
        else:
            second = second.rotated(-snapped(angle_of(affine)))
        return pair.with_views(first.resized(side0).view(self.extract), second.view(self.extract))


def _coverage(matches: Matches) -> int:
    return matches.strong.coverage


def _better(matches: Matches, proposed: ViewPair | None) -> Matches:
    return max(matches, putative_matches(proposed), key=_coverage) if proposed else matches


def _carried(matches: Matches, pair: ViewPair) -> Matches:
    """Carry matches to other views of their images, where they belong to no keypoint."""
    to0 = np.linalg.solve(pair.first.to_image, matches.pair.first.to_image)
    to1 = np.linalg.solve(pair.second.to_image, matches.pair.second.to_image)
    return replace(
        matches,
        pair=pair,
        indices=np.full_like(matches.indices, -1),
        points0=transfer(to0, matches.points0),
        points1=transfer(to1, matches.points1),
        covariances=to1[:2, :2] @ matches.covariances @ to1[:2, :2].T,
        affines=(to1[:2, :2] @ matches.affines @ np.linalg.inv(to0[:2, :2])).astype(np.float32),
    )


def affine_map(matches: Matches) -> ndarray:
    """The median of the matches' 2x2 local maps, from the first image to the second."""
    from0, from1 = (view.to_image[:2, :2] for view in matches.pair.views)
    return np.asarray(from1 @ np.median(matches.affines, 0) @ np.linalg.inv(from0))


def angle_of(affine: ndarray) -> float:
    """The clockwise angle of the nearest rotation, in degrees."""
    return math.degrees(math.atan2(affine[1, 0] - affine[0, 1], affine.trace()))


def snapped(angle: float) -> float:
    """The nearest multiple of 90°, which needs no resampling, if that is near."""
    right_angle = 90 * round(angle / 90)
    return right_angle if abs(angle - right_angle) < RIGHT_ANGLE_TOLERANCE else angle
