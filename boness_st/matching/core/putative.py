"""Putative matches, each with its local affine map and its support."""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from ..types import Matches, ViewPair
from .affines import local_affines
from .neighbours import mutual_indices
from .overlays import find_overlay


def putative_matches(pair: ViewPair, indices: ndarray | None = None) -> tuple[Matches, ndarray]:
    """The given matches, or mutual nearest neighbours; and which of them lie on an overlay."""
    if indices is None:
        descriptors = pair.first.unit_descriptors, pair.second.unit_descriptors
        indices = mutual_indices(*descriptors, pair.options.ratio)
    matches = Matches.of(pair, indices)
    if pair.options.is_plain:
        return matches, np.zeros(len(matches), bool)
    return measure_support(matches)


def measure_support(matches: Matches) -> tuple[Matches, ndarray]:
    """Count the neighbours that agree with each match. Those on an overlay get no support."""
    support, affines = matches.support.copy(), matches.affines.copy()
    rows = ~matches.strongly_consistent  # the others have been measured
    support[rows], affines[rows] = local_affines(matches.points0, matches.points1, rows)
    matches, overlay = replace(matches, support=support, affines=affines), np.zeros_like(rows)
    if matches.pair.options.runs("reject_overlays"):
        overlay = find_overlay(matches)
    return replace(matches, support=np.where(overlay, 0, support)), overlay
