"""Probes: match small copies of two images under many rotations, scales and tilts."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

import numpy as np
from numpy import ndarray

from ..core.putative import putative_matches
from ..types import Matches, ViewPair
from ..view import View
from ..working_copy import Extract, WorkingCopy

LARGE, SMALL = 448, 160
"""The longer sides of the copies. Descriptors tolerate the change of scale that is left."""
ANGLES = (0, 45), (0, 90, 180, 270)
"""Of the first image and of the second. Their differences are all the multiples of 45°."""
TILTS = np.diag([0.5, 1]), np.diag([1, 0.5])
"""As in ASIFT, a squeezed copy simulates an oblique view."""
KEYPOINTS = 768
"""Of each copy, at most."""
CERTAIN_COVERAGE = 60
"""This much ends a search."""
RIGHT_ANGLE_TOLERANCE = 10


def affine_map(matches: Matches) -> ndarray:
    """The median of their 2x2 local maps, from the first image to the second."""
    from0, from1 = (view.to_image[:2, :2] for view in matches.pair.views)
    return np.asarray(from1 @ np.median(matches.affines, 0) @ np.linalg.inv(from0))


def angle_of(affine: ndarray) -> float:
    """Clockwise, in degrees, of the nearest rotation."""
    return math.degrees(math.atan2(affine[1, 0] - affine[0, 1], affine.trace()))


def snapped(angle: float) -> float:
    """The nearest multiple of 90°, which needs no resampling, if that is near."""
    right_angle = 90 * round(angle / 90)
    return right_angle if abs(angle - right_angle) < RIGHT_ANGLE_TOLERANCE else angle


def probe(pair: ViewPair) -> Matches:
    """A pair's strongly consistent matches, without fitting a model."""
    matches = putative_matches(pair)[0]
    return matches[matches.strongly_consistent]


@dataclass
class Probes:
    """The probes with the most coverage. Each kind runs when it is first asked for."""

    pair: ViewPair
    images: tuple[WorkingCopy, WorkingCopy]
    extract: Extract
    _views: dict[tuple[int, int, int], View] = field(default_factory=dict)

    @cached_property
    def _copies(self) -> list[WorkingCopy]:
        return [image.shrunk(LARGE) for image in self.images]

    def _view(self, image: int, side: int, angle: int = 0) -> View:
        copy, key = self._copies[image], (image, side, angle)
        if key not in self._views:
            resized = copy.resized(min(side, 2 * copy.side))
            self._views[key] = resized.rotated(angle).view(self.extract)
        return self._views[key]

    @cached_property
    def rotated(self) -> Matches:
        found = []
        for sides in (LARGE, LARGE), (LARGE, SMALL), (SMALL, LARGE):
            for angles in product(*ANGLES):
                found.append(probe(self.pair.with_views(*map(self._view, (0, 1), sides, angles))))
                if found[-1].coverage >= CERTAIN_COVERAGE:
                    return found[-1]
        return max(found, key=lambda matches: matches.coverage)

    @cached_property
    def tilted(self) -> Matches:
        first, second = ([c.warped(t).view(self.extract) for t in TILTS] for c in self._copies)
        tried = *product([self._view(0, LARGE)], second), *product(first, [self._view(1, LARGE)])
        return max((probe(self.pair.with_views(*v)) for v in tried), key=lambda m: m.coverage)
