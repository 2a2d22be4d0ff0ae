"""Keypoints from which two-view geometry is most accurate (BoNeSS-ST, arXiv 2503.18767)."""

from .detection import Detection, PaddedDetection
from .detector import BoNeSSST
from .features import Extractor
from .image import LowContrastWarning
from .matching import TwoViewGeometry, match
from .options import Options

__version__ = "0.4.0"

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
