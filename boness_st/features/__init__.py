"""Keypoints with descriptors."""

from .extractor import Extractor as Extractor
