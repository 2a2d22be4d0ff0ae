"""Many images: from a folder to a model, and its steps, detecting and matching."""

from .detect import Summary, detect_collection, name_images
from .formats import open_features
from .localize import localize
from .match import match_collection
from .reconstruct import reconstruct

__all__ = [
    "Summary",
    "detect_collection",
    "localize",
    "match_collection",
    "name_images",
    "open_features",
    "reconstruct",
]
