"""Search for the rotation, the scale and the tilt between two images that match poorly."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from ..core.affines import MAX_STRETCH
from ..core.verification import min_coverage
from ..types import Fit, Matches
from ..view import View
from ..working_copy import Extract, WorkingCopy
from .probes import CERTAIN_COVERAGE, Probes, affine_map, angle_of, probe, snapped

Views = tuple[View, View]

CLEAR_COVERAGE = 1.5
"""A pair clearly verifies with this multiple of the minimum coverage. Others are probed."""
MAX_ANGLE = 25
MAX_SCALE = 1.9
"""Within that angle and this scale, the descriptors need no help."""
MIN_STRETCH = 1.25
MIN_RESCALE = 1.35
"""A pair that is not certain is also rectified if it is stretched or scaled by more than these."""
MIN_WORKING_SIDE = 512
MAX_WORKING_SIDE = 1600
MIN_TEMPLATE_RATIO = 4
"""An image may be a template if the other has this many times its area."""
MAX_TEMPLATE_SIDE = 4096
MAX_TEMPLATE_KEYPOINTS = 2**16


@dataclass
class Search:
    """Each step proposes other views of two images, given the best fit so far; or None."""

    probes: Probes
    extract: Extract
    max_size: int | None = None
    _tried: Fit | None = None  # whose own matches gave a proposal

    @property
    def images(self) -> tuple[WorkingCopy, WorkingCopy]:
        return self.probes.images

    @property
    def steps(self) -> list[Callable[[Fit], Views | None]]:
        return [self.denser, self.rotated, self.tilted, self.coarser]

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
        views[large] = dense.subset(np.sort(nearest_first[: len(fit.pair.views[large].keypoints)]))
        return views[0], views[1]

    def rotated(self, fit: Fit) -> Views | None:
        """By the fit's own matches, or by the best probe among rotations and scales."""
        if not clearly_verifies(fit):
            return self._if_unlike(fit, self.probes.rotated)
        views = self._if_unlike(fit, fit.evidence)
        self._tried = fit if views else None
        return views

    def tilted(self, fit: Fit) -> Views | None:
        """The same once more, or by the best probe that has not had its turn."""
        if fit.evidence.coverage >= CERTAIN_COVERAGE:
            return None
        if fit is self._tried:  # the proposal lost, so those matches may be chance
            return self._if_unlike(fit, self.probes.rotated)
        tried = [fit.evidence] if clearly_verifies(fit) else [fit.evidence, self.probes.tilted]
        return self._if_unlike(fit, max(tried, key=lambda matches: matches.coverage))

    def coarser(self, fit: Fit) -> Views | None:
        """Both images small, if only their small copies matched, as when one is out of focus.

        The probe must be certain, as small copies lose the detail that tells repetitions apart.
        """
        if fit.evidence.coverage >= min_coverage(fit.pair):
            return None
        affine = _usable_map(self.probes.rotated, CERTAIN_COVERAGE)
        sides = [min(image.side, MIN_WORKING_SIDE) for image in self.images]
        return None if affine is None else self._rectified(affine, sides)

    def _if_unlike(self, fit: Fit, seeds: Matches) -> Views | None:
        """Rectified by the seeds' affine map, unless the fit's views are alike enough by it."""
        affine, views = _usable_map(seeds, min_coverage(seeds.pair)), fit.pair.views
        if affine is None:
            return None
        left = np.linalg.solve(views[1].to_image[:2, :2], affine @ views[0].to_image[:2, :2])
        longer, shorter = np.linalg.svd(left, compute_uv=False)
        scale = math.exp(abs(math.log(longer * shorter)) / 2)
        sides = [image.side / view.pixel for image, view in zip(self.images, views, strict=True)]
        unlike = abs(angle_of(left)) > MAX_ANGLE or scale > MAX_SCALE
        if fit.evidence.coverage < CERTAIN_COVERAGE:
            unlike |= longer > MIN_STRETCH * shorter or scale > MIN_RESCALE
            unlike |= round(max(sides)) > MAX_WORKING_SIDE
        return self._rectified(affine, sides) if unlike else None

    def _rectified(self, affine: ndarray, sides: Sequence[float]) -> Views:
        """Both images at one scale, near that of the coarser view, and the second warped back."""
        (first, second), (longer, shorter) = self.images, np.linalg.svd(affine, compute_uv=False)
        scale = math.sqrt(longer * shorter)
        extents = np.array([first.side, second.side / scale])
        coarser = int(np.argmin(np.divide(sides, extents)))
        side = max(sides[coarser], min(2 * sides[coarser], MIN_WORKING_SIDE))
        zoom = min(min(side, MAX_WORKING_SIDE) / extents[coarser], MAX_WORKING_SIDE / extents.min())
        side0, side1 = np.rint(extents * zoom).astype(int).clip(1)
        second = second.resized(side1)
        if longer > MIN_STRETCH * shorter:
            second = second.warped(np.linalg.inv(affine / scale))
        else:
            second = second.rotated(-snapped(angle_of(affine)))
        return first.resized(side0).view(self.extract), second.view(self.extract)


def _usable_map(seeds: Matches, needed: float) -> ndarray | None:
    """Their affine map, if they have that coverage and it neither mirrors nor collapses."""
    if seeds.coverage < needed:
        return None
    affine = affine_map(seeds)
    return affine if np.linalg.det(affine) > 0 and np.linalg.cond(affine) < MAX_STRETCH**2 else None


def clearly_verifies(fit: Fit) -> bool:
    """With a margin, as a search tries many views."""
    return fit.evidence.coverage > CLEAR_COVERAGE * min_coverage(fit.pair)


def is_better(proposed: Fit, fit: Fit) -> bool:
    return clearly_verifies(proposed) and proposed.evidence.coverage > fit.evidence.coverage
