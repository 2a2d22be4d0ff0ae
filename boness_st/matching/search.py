"""Search for the rotation and the scale between two images that match poorly as they are."""

import math
from dataclasses import replace
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ..geometry.points import coverage
from .correspondences import Correspondences, ViewPair
from .filter import measure_support
from .neighbours import mutual_matches
from .options import MatchOptions
from .overlays import reject_overlays
from .pipeline import first_pass
from .source import Extract, Source
from .verification import min_coverage
from .view import View

Sources = tuple[Source, Source]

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
MIN_TEMPLATE_RATIO = 4
"""An image may be a template if the other has this many times its area."""
MAX_TEMPLATE_SIDE = 4096
MAX_TEMPLATE_KEYPOINTS = 2**16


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


def search_similarity(
    matches: Correspondences, sources: Sources, extract: Extract, extract_small: Extract
) -> Correspondences:
    """The first pass again on rotated and rescaled copies, if the images differ that way."""
    pair = matches.pair
    if matches.coverage >= SEARCH_BELOW * min_coverage(pair):
        affines = matches.affines[matches.strongly_consistent & matches.inliers]
        similarity: Similarity | None = Similarity.of(affines, *pair.views)
    else:
        similarity = find_similarity(sources, extract_small, pair.options)
    if similarity is None:
        return matches
    sides = [source.side / view.pixel for source, view in zip(sources, pair.views, strict=True)]
    scale = similarity.scale * pair.first.pixel / pair.second.pixel
    alike = abs(similarity.angle) < MAX_ANGLE and max(scale, 1 / scale) < MAX_SCALE
    if alike and (matches.coverage >= CERTAIN_COVERAGE or round(max(sides)) <= MAX_WORKING_SIDE):
        return matches
    return _better(matches, *_rectified(sources, similarity, sides, extract))


def search_template(
    matches: Correspondences, sources: Sources, extract: Extract
) -> Correspondences:
    """The first pass again, if one image may be a small part of the other, at the same scale.

    The larger image then gets as many keypoints for each pixel as the smaller one has.
    """
    areas = [math.prod(source.raster.size) for source in sources]
    small, large = np.argsort(areas)
    if areas[large] < MIN_TEMPLATE_RATIO * areas[small] or matches.coverage >= CERTAIN_COVERAGE:
        return matches
    views = list(matches.pair.views)
    pixel = max(views[small].pixel, sources[large].side / MAX_TEMPLATE_SIDE)
    count = min(len(views[small].keypoints) * areas[large] // areas[small], MAX_TEMPLATE_KEYPOINTS)
    if count <= len(views[large].keypoints):
        return matches
    copies = [source.copy(max(1, round(source.side / pixel))) for source in sources]
    views[small] = sources[small].view(copies[small], extract)
    views[large] = sources[large].view(copies[large], extract, top_k=count)
    return _better(matches, views[0], views[1])


def _better(matches: Correspondences, first: View, second: View) -> Correspondences:
    """The first pass on other views, if it clearly verifies and covers more; else `matches`."""
    again = first_pass(replace(matches.pair, first=first, second=second))
    needed = max(matches.coverage, ACCEPT_ABOVE * min_coverage(again.pair))
    return again if again.coverage > needed else matches


def find_similarity(sources: Sources, extract: Extract, options: MatchOptions) -> Similarity | None:
    """Try rotations in steps of 45°, and five octaves of scale, on small copies."""
    copies = [source.copy(min(source.side, SIDES[0])) for source in sources]

    @cache
    def view(image: int, side: int, angle: int) -> View:
        return sources[image].view(copies[image].resized(side).rotated(angle), extract)

    best, best_coverage = None, MIN_CANDIDATE_COVERAGE - 1
    for sides, angles in product(_pairs_of_sides(sources), product(*ANGLES)):
        pair = ViewPair(view(0, sides[0], angles[0]), view(1, sides[1], angles[1]), options)
        covered, similarity = probe(pair)
        if covered > best_coverage:
            best, best_coverage = similarity, covered
        if best_coverage >= CERTAIN_COVERAGE * min(sides) / SIDES[1]:  # small copies cover less
            break
    return best


def probe(pair: ViewPair) -> tuple[int, Similarity | None]:
    """The coverage of a pair's strongly consistent matches, and the similarity that they show."""
    indices = mutual_matches(pair.first.described, pair.second.described).indices.cpu().numpy()
    matches = measure_support(Correspondences.of(pair, indices))
    if pair.options.runs("reject_overlays"):
        matches = reject_overlays(matches)
    strong = matches[matches.strongly_consistent]
    if not len(strong.indices):
        return 0, None
    return coverage(strong.points0, strong.points1), Similarity.of(strong.affines, *pair.views)


def _pairs_of_sides(sources: Sources) -> list[tuple[int, int]]:
    """For each ratio of sides, the largest copies that have it. Equal sides come first."""
    usable = ([s for s in SIDES if s < 2 * source.side] or SIDES[-1:] for source in sources)
    pairs: dict[float, tuple[int, int]] = {}
    for sides in product(*usable):
        pairs.setdefault(math.log2(sides[0] / sides[1]), (sides[0], sides[1]))
    return [pairs[octaves] for octaves in sorted(pairs, key=abs)]


def _rectified(
    sources: Sources, similarity: Similarity, sides: list[float], extract: Extract
) -> tuple[View, View]:
    """Both images at one scale, near that of the coarser view, and the second rotated back."""
    extents = np.array([sources[0].side, sources[1].side / similarity.scale])
    coarser = int(np.argmin(sides / extents))
    side = max(sides[coarser], min(2 * sides[coarser], MIN_WORKING_SIDE))
    zoom = min(min(side, MAX_WORKING_SIDE) / extents[coarser], MAX_WORKING_SIDE / extents.min())
    side0, side1 = np.rint(extents * zoom).astype(int).clip(1)
    angle, right_angle = similarity.angle, 90 * round(similarity.angle / 90)
    angle = right_angle if abs(angle - right_angle) < RIGHT_ANGLE_TOLERANCE else angle
    first, second = sources
    return first.view(first.copy(side0), extract), second.view(
        second.copy(side1).rotated(-angle), extract
    )
