"""Putative matches, each with its local affine map and its support."""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from ..types import Matches, ViewPair
from .affines import local_affines
from .neighbours import mutual_indices
from .overlays import find_overlay


def putative_matches(pair: ViewPair, indices: ndarray | None = None) -> Matches:
    """The given matches, or mutual nearest neighbours."""
    if indices is None:
        descriptors = pair.first.unit_descriptors, pair.second.unit_descriptors
        indices = mutual_indices(*descriptors, pair.options.ratio)
    matches = Matches.of(pair, indices)
    return matches if pair.options.is_plain else measure_support(matches)


def measure_support(matches: Matches) -> Matches:
    """Count the neighbours that agree with each match. Those on an overlay get no support."""
    support, affines = matches.support.copy(), matches.affines.copy()
    rows = ~matches.strongly_consistent  # the others have been measured
    support[rows], affines[rows] = local_affines(matches.points0, matches.points1, rows)
    matches = replace(matches, support=support, affines=affines)
    if not matches.pair.options.runs("reject_overlays"):
        return matches
    overlay = find_overlay(matches)
    return replace(matches, support=np.where(overlay, 0, support), overlay=overlay)
