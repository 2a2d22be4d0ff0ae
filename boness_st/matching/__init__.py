"""From two images' features to their geometry, a file for each stage. `pipeline` joins them."""

from ..features import Extractor
from ..geometry.result import TwoViewGeometry
from .api import estimate, match
from .core.neighbours import mutual_matches
from .options import MatchOptions

__all__ = ["Extractor", "MatchOptions", "TwoViewGeometry", "estimate", "match", "mutual_matches"]
