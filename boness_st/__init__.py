"""Keypoints from which two-view geometry is most accurate (BoNeSS-ST, arXiv 2503.18767)."""

from .detection import Detection, PaddedDetection
from .detector import BoNeSSST
from .image import LowContrastWarning
from .matching import Extractor, TwoViewGeometry, match
from .options import Options

__version__ = "0.2.0"

__all__ = [
    "BoNeSSST",
    "Detection",
    "Extractor",
    "LowContrastWarning",
    "Options",
    "PaddedDetection",
    "TwoViewGeometry",
    "match",
]
