"""From two images' features to their geometry, a file for each stage. `pipeline` joins them."""

from ..features import Extractor
from .api import estimate, match
from .neighbours import mutual_matches
from .options import MatchOptions
from .result import TwoViewGeometry

__all__ = ["Extractor", "MatchOptions", "TwoViewGeometry", "estimate", "match", "mutual_matches"]
