"""Search for the rotation, the scale and the tilt between two images that match poorly."""

import math
from dataclasses import replace
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .correspondences import Correspondences, ViewPair
from .filter import MAX_STRETCH, measure_support
from .neighbours import mutual_indices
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


def search_affine(
    matches: Correspondences, sources: Sources, extract: Extract, extract_small: Extract
) -> Correspondences:
    """The first pass again, with the second image warped by the affine map of a weak pair."""
    if matches.coverage >= CERTAIN_COVERAGE:
        return matches
    seeds = matches[matches.strongly_consistent & matches.inliers]
    if matches.coverage < SEARCH_BELOW * min_coverage(matches.pair):
        tilted = _best_tilt(sources, extract_small, matches.pair.options)
        seeds = tilted if tilted.coverage > max(seeds.coverage, MIN_CANDIDATE_COVERAGE) else seeds
    if seeds.coverage < MIN_CANDIDATE_COVERAGE / 2:
        return matches
    first, second = matches.pair.views
    from0, from1 = (view.to_image[:2, :2] for view in seeds.pair.views)
    # From the first working copy to the second image.
    affine = from1 @ np.median(seeds.affines, 0) @ np.linalg.solve(from0, first.to_image[:2, :2])
    longer, shorter = np.linalg.svd(affine / second.pixel, compute_uv=False)
    scale = math.sqrt(longer * shorter)
    alike = longer < MIN_STRETCH * shorter and max(scale, 1 / scale) < MIN_RESCALE
    if alike or np.linalg.det(affine) <= 0 or longer > MAX_STRETCH**2 * shorter:
        return matches
    side = sources[1].side / second.pixel * min(1 / scale, MAX_ENLARGEMENT)
    copy = sources[1].copy(max(1, round(side))).warped(np.linalg.inv(affine) * scale * second.pixel)
    return _better(matches, first, sources[1].view(copy, extract))


def _best_tilt(sources: Sources, extract: Extract, options: MatchOptions) -> Correspondences:
    """The `probe` with the most coverage, of one small copy against the other one tilted."""
    upright, tilted = [], []
    for source in sources:
        copy = source.copy(min(source.side, SIDES[0]))
        upright.append(source.view(copy, extract))
        tilted.append([source.view(copy.warped(tilt), extract) for tilt in TILTS])
    pairs = [*product(upright[:1], tilted[1]), *product(tilted[0], upright[1:])]
    return max((probe(ViewPair(*views, options)) for views in pairs), key=lambda m: m.coverage)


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
        if (found := probe(pair)).coverage > best_coverage:
            best, best_coverage = Similarity.of(found.affines, *pair.views), found.coverage
        if best_coverage >= CERTAIN_COVERAGE * min(sides) / SIDES[1]:  # small copies cover less
            break
    return best


def probe(pair: ViewPair) -> Correspondences:
    """A pair's strongly consistent matches, all taken for inliers, without fitting a model."""
    indices = mutual_indices(pair.first.unit_descriptors, pair.second.unit_descriptors)
    matches = measure_support(Correspondences.of(pair, indices))
    if pair.options.runs("reject_overlays"):
        matches = reject_overlays(matches)
    strong = matches.strongly_consistent
    return replace(matches, inliers=strong)[strong]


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
