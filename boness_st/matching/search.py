"""Search for the rotation and the scale between two images that match poorly as they are."""

import math
from dataclasses import replace
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ..geometry.points import coverage
from ..image import Raster
from .correspondences import STRONG_SUPPORT, Correspondences, ViewPair
from .filter import local_affines
from .neighbours import mutual_matches
from .pipeline import match_pair
from .verification import min_coverage
from .view import Extract, View, view_of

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
MIN_WORKING_SIDE = 512
MAX_WORKING_SIDE = 1600


class Similarity(NamedTuple):
    """The second image shows the scene rotated clockwise by `angle`, and `scale` times as large."""

    angle: float
    scale: float

    @classmethod
    def of(cls, affines: ndarray, first: View, second: View) -> "Similarity":
        """From (M, 2, 2) local maps between two views."""
        maps = second.to_image[:2, :2] @ affines @ np.linalg.inv(first.to_image[:2, :2])
        angles = np.angle(maps[:, 0, 0] + maps[:, 1, 1] + 1j * (maps[:, 1, 0] - maps[:, 0, 1]))
        angle = math.degrees(np.angle(np.exp(1j * angles).sum()))
        return cls(angle, math.sqrt(np.median(np.abs(np.linalg.det(maps)))))


def match_with_search(
    pair: ViewPair, rasters: tuple[Raster, Raster], extract: Extract, extract_small: Extract
) -> Correspondences:
    """`match_pair`; and again on rotated and rescaled copies, if the images differ that way."""
    matches, views = match_pair(pair), (pair.first, pair.second)
    if matches.coverage >= SEARCH_BELOW * min_coverage(pair):
        affines = matches.affines[matches.strongly_consistent & matches.inliers]
        similarity: Similarity | None = Similarity.of(affines, *views)
    else:
        similarity = find_similarity(*rasters, extract_small)
    if similarity is None:
        return matches
    sides = [max(raster.size) / view.pixel for raster, view in zip(rasters, views, strict=True)]
    scale = similarity.scale * pair.first.pixel / pair.second.pixel
    alike = abs(similarity.angle) < MAX_ANGLE and max(scale, 1 / scale) < MAX_SCALE
    if alike and (matches.coverage >= CERTAIN_COVERAGE or max(sides) <= MAX_WORKING_SIDE):
        return matches
    first, second = _rectified(rasters, similarity, sides, extract)
    again = match_pair(replace(pair, first=first, second=second))
    needed = max(matches.coverage, ACCEPT_ABOVE * min_coverage(again.pair))
    return again if again.coverage > needed else matches


def find_similarity(first: Raster, second: Raster, extract: Extract) -> Similarity | None:
    """Try rotations in steps of 45°, and five octaves of scale, on small copies."""
    rasters = first.shrunk(SIDES[0]), second.shrunk(SIDES[0])

    @cache
    def view(image: int, side: int, angle: int) -> View:
        return view_of(rasters[image], extract, side, angle)

    best, best_coverage = None, MIN_CANDIDATE_COVERAGE - 1
    for sides, angles in product(_pairs_of_sides(first, second), product(*ANGLES)):
        views = view(0, sides[0], angles[0]), view(1, sides[1], angles[1])
        covered, similarity = probe(*views)
        if covered > best_coverage:
            best, best_coverage = similarity, covered
        if best_coverage >= CERTAIN_COVERAGE * min(sides) / SIDES[1]:  # small copies cover less
            break
    shrunk0, shrunk1 = (
        max(rasters[0].size) / max(first.size),
        max(rasters[1].size) / max(second.size),
    )
    return best and best._replace(scale=best.scale * shrunk0 / shrunk1)


def probe(first: View, second: View) -> tuple[int, Similarity | None]:
    """The coverage of two views' strongly consistent matches, and the similarity that they show."""
    indices = mutual_matches(first.descriptors, second.descriptors).indices.cpu().numpy()
    points0, points1 = first.keypoints[indices[:, 0]], second.keypoints[indices[:, 1]]
    support, affines = local_affines(points0, points1)
    strong = support >= STRONG_SUPPORT
    if not strong.any():
        return 0, None
    return coverage(points0[strong], points1[strong]), Similarity.of(affines[strong], first, second)


def _pairs_of_sides(first: Raster, second: Raster) -> list[tuple[int, int]]:
    """For each ratio of sides, the largest copies that have it. Equal sides come first."""
    usable = ([s for s in SIDES if s < 2 * max(r.size)] or SIDES[-1:] for r in (first, second))
    pairs: dict[float, tuple[int, int]] = {}
    for sides in product(*usable):
        pairs.setdefault(math.log2(sides[0] / sides[1]), (sides[0], sides[1]))
    return [pairs[octaves] for octaves in sorted(pairs, key=abs)]


def _rectified(
    rasters: tuple[Raster, Raster], similarity: Similarity, sides: list[float], extract: Extract
) -> tuple[View, View]:
    """Both images at one scale, near that of the coarser view, and the second rotated back."""
    extents = np.array([max(rasters[0].size), max(rasters[1].size) / similarity.scale])
    coarser = int(np.argmin(sides / extents))
    side = max(sides[coarser], min(2 * sides[coarser], MIN_WORKING_SIDE))
    zoom = min(min(side, MAX_WORKING_SIDE) / extents[coarser], MAX_WORKING_SIDE / extents.min())
    side0, side1 = np.rint(extents * zoom).astype(int).clip(1)
    angle, right_angle = similarity.angle, 90 * round(similarity.angle / 90)
    angle = right_angle if abs(angle - right_angle) < RIGHT_ANGLE_TOLERANCE else angle
    return view_of(rasters[0], extract, side0), view_of(rasters[1], extract, side1, -angle)
