"""Descriptors at keypoints, matches, and two-view geometry."""

from .extractor import Extractor
from .geometry import TwoViewGeometry, estimate
from .matches import mutual_matches
from .options import MatchOptions
from .two_views import match

__all__ = ["Extractor", "MatchOptions", "TwoViewGeometry", "estimate", "match", "mutual_matches"]
