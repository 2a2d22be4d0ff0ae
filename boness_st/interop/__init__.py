"""Adapters: one thin file for each outside convention."""

from .hloc import register_with_hloc
from .kornia import KorniaDetector, lightglue_input, to_lafs
from .onnx import export_onnx
from .opencv import OpenCVDetector, to_cv_keypoints

__all__ = [
    "KorniaDetector",
    "OpenCVDetector",
    "export_onnx",
    "lightglue_input",
    "register_with_hloc",
    "to_cv_keypoints",
    "to_lafs",
]
