"""Find the turn and the change of scale between two images that do not match as they stand."""

import math
from collections.abc import Callable
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ..image import Raster
from . import verdict
from .filter import local_agreement
from .matches import mutual_matches
from .pipeline import Solution
from .views import Extract, View, view_of

SIDES = 512, 256, 128
"""The longer sides of the small copies. Descriptors bear the half octave that is left."""
TURNS = (0, 45), (0, 90, 180, 270)
"""Of the first image and of the second. Between them they make every eighth of a turn."""
KEYPOINTS = 768
"""Of each small copy, at most."""
PLAUSIBLE, SURE = 8, 60
"""With this much evidence a frame is worth a try; with this much, the search ends."""
WELL_MATCHED, AFTER_SEARCH = 2, 1.5
"""Multiples of the least evidence. With less than the first, a pair may match better in another
frame. Many frames are tried, so the one that is found has to show the second."""
MOST_ANGLE, MOST_ZOOM = 25, 1.9
"""Within these, a pair matches as it stands."""
NEAR_QUARTER_TURN = 8
SMALL_SIDE, LARGE_SIDE = 512, 1600
"""In a new frame, the coarser image is enlarged towards the first, or shrunk to the second."""


class Frame(NamedTuple):
    """The second image shows the scene turned clockwise by `angle`, and `zoom` times as large."""

    angle: float
    zoom: float

    @classmethod
    def of(cls, affines: ndarray, first: View, second: View) -> "Frame":
        """From (M, 2, 2) local maps between two views."""
        own = second.to_own[:2, :2] @ affines @ np.linalg.inv(first.to_own[:2, :2])
        turns = np.angle(own[:, 0, 0] + own[:, 1, 1] + 1j * (own[:, 1, 0] - own[:, 0, 1]))
        angle = math.degrees(np.angle(np.exp(1j * turns).sum()))
        return cls(angle, math.sqrt(np.median(np.abs(np.linalg.det(own)))))


def with_search(
    first: View,
    second: View,
    rasters: tuple[Raster, Raster],
    solve: Callable[[View, View], Solution],
    extract: Extract,
    extract_cheaply: Extract,
) -> Solution:
    """`solve` the views of two images; if that goes badly, again in a frame that suits them."""
    solution = solve(first, second)
    if solution.evidence >= WELL_MATCHED * verdict.least_evidence(first, second):
        frame: Frame | None = Frame.of(solution.affines, first, second)
    else:
        frame = find_frame(*rasters, extract_cheaply)
    if frame is None:
        return solution
    seen = [max(view.size) / view.pixel for view in (first, second)]
    zoom = frame.zoom * first.pixel / second.pixel
    as_it_stands = abs(frame.angle) < MOST_ANGLE and max(zoom, 1 / zoom) < MOST_ZOOM
    if as_it_stands and (solution.evidence >= SURE or max(seen) <= LARGE_SIDE):
        return solution
    views = _in_frame(rasters, frame, seen, extract)
    again, least = solve(*views), AFTER_SEARCH * verdict.least_evidence(*views)
    return again if again.evidence > max(solution.evidence, least) else solution


def find_frame(first: Raster, second: Raster, extract: Extract) -> Frame | None:
    """Try every eighth of a turn and five octaves of scale, on small copies."""
    rasters = first.shrunk(SIDES[0]), second.shrunk(SIDES[0])

    @cache
    def view(image: int, side: int, angle: int) -> View:
        return view_of(rasters[image], extract, side, angle)

    best, most = None, PLAUSIBLE - 1
    for sides, angles in product(_pairs_of_sides(first, second), product(*TURNS)):
        views = view(0, sides[0], angles[0]), view(1, sides[1], angles[1])
        matches = mutual_matches(views[0].descriptors, views[1].descriptors).indices.cpu().numpy()
        points = [own.keypoints[indices] for own, indices in zip(views, matches.T, strict=True)]
        agreement = local_agreement(*points)
        evidence = verdict.evidence(*(own[agreement.firm] for own in points))
        if evidence > most:
            best, most = Frame.of(agreement.affines[agreement.firm], *views), evidence
        if most >= SURE * min(sides) / SIDES[1]:  # a smaller copy has less to show
            break
    shrunk = [
        max(small.size) / max(own.size) for small, own in zip(rasters, (first, second), strict=True)
    ]
    return best and best._replace(zoom=best.zoom * shrunk[0] / shrunk[1])


def _pairs_of_sides(first: Raster, second: Raster) -> list[tuple[int, int]]:
    """For each ratio of sides, the largest copies that have it. Equal sides come first."""
    usable = ([s for s in SIDES if s < 2 * max(own.size)] or SIDES[-1:] for own in (first, second))
    pairs: dict[float, tuple[int, int]] = {}
    for sides in product(*usable):
        pairs.setdefault(math.log2(sides[0] / sides[1]), (sides[0], sides[1]))
    return [pairs[octaves] for octaves in sorted(pairs, key=abs)]


def _in_frame(
    rasters: tuple[Raster, Raster], frame: Frame, seen: list[float], extract: Extract
) -> tuple[View, View]:
    """Both at one scale, and the second turned back. Neither is seen much larger than before."""
    alike = np.array([max(rasters[0].size), max(rasters[1].size) / frame.zoom])
    coarser = int(np.argmin(seen / alike))
    side = min(max(seen[coarser], min(2 * seen[coarser], SMALL_SIDE)), LARGE_SIDE)
    sides = (
        np.rint(alike * min(side / alike[coarser], LARGE_SIDE / alike.min())).astype(int).clip(1)
    )
    quarter_turns = 90 * round(frame.angle / 90)  # need no resampling
    angle = quarter_turns if abs(frame.angle - quarter_turns) < NEAR_QUARTER_TURN else frame.angle
    return view_of(rasters[0], extract, sides[0]), view_of(rasters[1], extract, sides[1], -angle)
