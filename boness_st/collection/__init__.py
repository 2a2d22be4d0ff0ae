"""Many images: detect into a feature file, and match from it."""

from .detect import Summary, detect_collection, name_images
from .formats import open_features
from .match import match_collection

__all__ = ["Summary", "detect_collection", "match_collection", "name_images", "open_features"]
