"""Descriptors at keypoints, matches, and two-view geometry."""

from .extractor import Extractor
from .geometry import MatchOptions, TwoViewGeometry, estimate, match
from .matches import mutual_matches

__all__ = ["Extractor", "MatchOptions", "TwoViewGeometry", "estimate", "match", "mutual_matches"]
