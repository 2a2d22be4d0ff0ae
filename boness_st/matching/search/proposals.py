"""Search for the rotation, the scale and the tilt between two images that match poorly."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
import torch

from ..._support.devices import send
from ..core.affines import MAX_STRETCH
from ..core.putative import putative_matches
from ..core.verification import min_coverage
from ..types import Fit, Matches, ViewPair
from ..view import View
from ..working_copy import Extract, WorkingCopy

Views = tuple[View, View]

SIDES = 512, 256, 128
"""The longer sides of the small copies. Descriptors tolerate the half octave that is left."""
ANGLES = (0, 45), (0, 90, 180, 270)
"""Of the first image and of the second. Their differences are all the multiples of 45°."""
KEYPOINTS = 768
"""Of each small copy, at most."""
MIN_CANDIDATE_COVERAGE = 8
"""A rotation and scale with less coverage on the small copies is not tried at full size."""
CERTAIN_COVERAGE = 60
"""This much ends the search."""
SEARCH_BELOW = 2
"""A pair is searched if its coverage is below this multiple of the minimum."""
ACCEPT_ABOVE = 1.5
"""A searched rotation must reach this multiple of the minimum coverage, as many are tried."""
MAX_ANGLE = 25
MAX_SCALE = 1.9
"""Within that angle and this scale, the descriptors need no help."""
RIGHT_ANGLE_TOLERANCE = 8
"""An angle this near to a multiple of 90° is rounded to it, which needs no resampling."""
TILTS = np.diag([0.5, 1]), np.diag([1, 0.5])
"""As in ASIFT, a squeezed copy simulates an oblique view."""
MIN_STRETCH = 1.25
MIN_RESCALE = 1.35
"""A weak pair is rectified if its affine map stretches or scales by more than these."""
MAX_ENLARGEMENT = 1.3
MIN_WORKING_SIDE = 512
MAX_WORKING_SIDE = 1600
MIN_TEMPLATE_RATIO = 4
"""An image may be a template if the other has this many times its area."""
MAX_TEMPLATE_SIDE = 4096
MAX_TEMPLATE_KEYPOINTS = 2**16


class Similarity(NamedTuple):
    """The second image shows the scene rotated clockwise by `angle`, and `scale` times as large."""

    angle: float
    scale: float

    @classmethod
    def of(cls, matches: Matches) -> "Similarity":
        """From their local affine maps."""
        from0, from1 = (view.to_image[:2, :2] for view in matches.pair.views)
        maps = from1 @ matches.affines @ np.linalg.inv(from0)
        angles = np.angle(maps[:, 0, 0] + maps[:, 1, 1] + 1j * (maps[:, 1, 0] - maps[:, 0, 1]))
        angle = math.degrees(np.angle(np.exp(1j * angles).sum()))
        return cls(angle, math.sqrt(np.median(np.abs(np.linalg.det(maps)))))


@dataclass
class Search:
    """Each step proposes other views of two images, given the best fit so far; or None."""

    images: tuple[WorkingCopy, WorkingCopy]
    extract: Extract
    extract_small: Extract  # for the small copies that are only probed
    max_size: int | None = None
    _probed: Similarity | None = None  # what the small copies gave, if they were tried

    @property
    def steps(self) -> list[Callable[[Fit], Views | None]]:
        return [self.denser, self.rotated_and_scaled, self.affinely_rectified, self.coarser]

    def denser(self, fit: Fit) -> Views | None:
        """If one image may be a small part of the other, put the other's keypoints there."""
        areas = [math.prod(image.raster.size) for image in self.images]
        small, large = np.argsort(areas)
        is_template = areas[large] >= MIN_TEMPLATE_RATIO * areas[small]
        if not is_template or fit.evidence.coverage >= CERTAIN_COVERAGE:
            return None
        views = list(fit.pair.views)
        pixel = max(
            views[small].pixel, self.images[large].side / (self.max_size or MAX_TEMPLATE_SIDE)
        )
        count = len(views[small].keypoints) * areas[large] // areas[small]
        if (count := min(count, MAX_TEMPLATE_KEYPOINTS)) <= len(views[large].keypoints):
            return None
        copies = [image.resized(max(1, round(image.side / pixel))) for image in self.images]
        views[small] = copies[small].view(self.extract)
        views[large] = dense = copies[large].view(self.extract, top_k=count)
        found = probe(fit.pair.with_views(*views))
        if not len(found):
            return None
        centre = np.median((found.points0, found.points1)[large], 0)
        nearest_first = np.argsort(np.linalg.norm(dense.keypoints - centre, axis=1))
        rows = np.sort(nearest_first[: len(fit.pair.views[large].keypoints)])
        descriptors = dense.described[send(torch.from_numpy(rows), dense.described.device)]
        views[large] = replace(dense, keypoints=dense.keypoints[rows], descriptors=descriptors)
        return views[0], views[1]

    def rotated_and_scaled(self, fit: Fit) -> Views | None:
        """If the images differ by a rotation or a scale that the descriptors do not tolerate."""
        pair, coverage = fit.pair, fit.evidence.coverage
        self._probed = self._find_similarity(pair) if _is_weak(fit) else None
        similarity = self._probed if _is_weak(fit) else Similarity.of(fit.evidence)
        if similarity is None:
            return None
        sides = [x.side / view.pixel for x, view in zip(self.images, pair.views, strict=True)]
        scale = similarity.scale * pair.first.pixel / pair.second.pixel
        alike = abs(similarity.angle) < MAX_ANGLE and max(scale, 1 / scale) < MAX_SCALE
        if alike and (coverage >= CERTAIN_COVERAGE or round(max(sides)) <= MAX_WORKING_SIDE):
            return None
        return self._rectified(similarity, sides)

    def affinely_rectified(self, fit: Fit) -> Views | None:
        """The second image is warped by the affine map of a weak pair."""
        seeds, (first, second) = fit.evidence, fit.pair.views
        if seeds.coverage >= CERTAIN_COVERAGE:
            return None
        if _is_weak(fit):
            tilted = self._best_tilt(fit.pair)
            if tilted.coverage > max(seeds.coverage, MIN_CANDIDATE_COVERAGE):
                seeds = tilted
        if seeds.coverage < MIN_CANDIDATE_COVERAGE / 2:
            return None
        from0, from1 = (view.to_image[:2, :2] for view in seeds.pair.views)
        # From the first working copy to the second image.
        affine = (
            from1 @ np.median(seeds.affines, 0) @ np.linalg.solve(from0, first.to_image[:2, :2])
        )
        longer, shorter = np.linalg.svd(affine / second.pixel, compute_uv=False)
        scale = math.sqrt(longer * shorter)
        alike = longer < MIN_STRETCH * shorter and max(scale, 1 / scale) < MIN_RESCALE
        if alike or np.linalg.det(affine) <= 0 or longer > MAX_STRETCH**2 * shorter:
            return None
        side = self.images[1].side / second.pixel * min(1 / scale, MAX_ENLARGEMENT)
        copy = self.images[1].resized(max(1, round(side)))
        return first, copy.warped(np.linalg.inv(affine) * scale * second.pixel).view(self.extract)

    def coarser(self, fit: Fit) -> Views | None:
        """Both images small, if only their small copies matched, as when one is out of focus."""
        if self._probed is None or fit.evidence.coverage >= min_coverage(fit.pair):
            return None
        return self._rectified(self._probed, [min(x.side, SIDES[0]) for x in self.images])

    def _best_tilt(self, pair: ViewPair) -> Matches:
        """The probe with the most coverage, of one small copy against the other one tilted."""
        upright, tilted = [], []
        for copy in (image.shrunk(SIDES[0]) for image in self.images):
            upright.append(copy.view(self.extract_small))
            tilted.append([copy.warped(tilt).view(self.extract_small) for tilt in TILTS])
        tried = [*product(upright[:1], tilted[1]), *product(tilted[0], upright[1:])]
        return max((probe(pair.with_views(*views)) for views in tried), key=lambda m: m.coverage)

    def _find_similarity(self, pair: ViewPair) -> Similarity | None:
        """Try rotations in steps of 45°, and five octaves of scale, on small copies."""
        copies = [image.shrunk(SIDES[0]) for image in self.images]

        @cache
        def view(image: int, side: int, angle: int) -> View:
            return copies[image].resized(side).rotated(angle).view(self.extract_small)

        best, best_coverage = None, MIN_CANDIDATE_COVERAGE - 1
        for sides, angles in product(self._pairs_of_sides(), product(*ANGLES)):
            found = probe(pair.with_views(*map(view, (0, 1), sides, angles)))
            if found.coverage > best_coverage:
                best, best_coverage = Similarity.of(found), found.coverage
            if best_coverage >= CERTAIN_COVERAGE * min(sides) / SIDES[1]:  # small copies cover less
                break
        return best

    def _pairs_of_sides(self) -> list[tuple[int, int]]:
        """For each ratio of sides, the largest copies that have it. Equal sides come first."""
        usable = ([s for s in SIDES if s < 2 * image.side] or SIDES[-1:] for image in self.images)
        pairs: dict[float, tuple[int, int]] = {}
        for sides in product(*usable):
            pairs.setdefault(math.log2(sides[0] / sides[1]), (sides[0], sides[1]))
        return [pairs[octaves] for octaves in sorted(pairs, key=abs)]

    def _rectified(self, similarity: Similarity, sides: list[float]) -> Views:
        """Both images at one scale, near that of the coarser view, and the second rotated back."""
        first, second = self.images
        extents = np.array([first.side, second.side / similarity.scale])
        coarser = int(np.argmin(sides / extents))
        side = max(sides[coarser], min(2 * sides[coarser], MIN_WORKING_SIDE))
        zoom = min(min(side, MAX_WORKING_SIDE) / extents[coarser], MAX_WORKING_SIDE / extents.min())
        side0, side1 = np.rint(extents * zoom).astype(int).clip(1)
        angle, right_angle = similarity.angle, 90 * round(similarity.angle / 90)
        angle = right_angle if abs(angle - right_angle) < RIGHT_ANGLE_TOLERANCE else angle
        copies = first.resized(side0), second.resized(side1).rotated(-angle)
        return copies[0].view(self.extract), copies[1].view(self.extract)


def is_better(proposed: Fit, fit: Fit) -> bool:
    """Whether the fit to proposed views clearly verifies, and covers more."""
    needed = max(fit.evidence.coverage, ACCEPT_ABOVE * min_coverage(proposed.pair))
    return proposed.evidence.coverage > needed


def probe(pair: ViewPair) -> Matches:
    """A pair's strongly consistent matches, without fitting a model."""
    matches = putative_matches(pair)[0]
    return matches[matches.strongly_consistent]


def _is_weak(fit: Fit) -> bool:
    return fit.evidence.coverage < SEARCH_BELOW * min_coverage(fit.pair)
