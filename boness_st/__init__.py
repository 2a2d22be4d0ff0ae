"""Keypoints from which two-view geometry is most accurate (BoNeSS-ST, arXiv 2503.18767)."""

from .detect.detection import Detection, PaddedDetection
from .detect.detector import BoNeSSST
from .detect.options import Options
from .features import Extractor
from .image import LowContrastWarning
from .matching import TwoViewGeometry, match

__version__ = "0.6.0"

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
