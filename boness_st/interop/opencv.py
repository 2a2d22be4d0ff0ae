"""OpenCV: `KeyPoint`s, and a detector that is called like its own."""

import cv2
import numpy as np

from ..detection import Detection
from ..detector import TOP_K, BoNeSSST

SIZE = 32 / 6
"""SIFT's descriptor spans six times a keypoint's size, so this one describes 32 pixels."""


def to_cv_keypoints(found: Detection, size: float = SIZE) -> tuple[cv2.KeyPoint, ...]:
    """Upright keypoints, with the score as their response."""
    points = zip(found.keypoints.tolist(), found.scores.tolist(), strict=True)
    return tuple(cv2.KeyPoint(x, y, size, 0, score) for (x, y), score in points)


class OpenCVDetector:
    """Stands in for a `cv2.Feature2D` that only detects."""

    def __init__(
        self, detector: BoNeSSST | None = None, top_k: int | None = TOP_K, size: float = SIZE
    ) -> None:
        self.detector, self.top_k, self.size = detector or BoNeSSST(), top_k, size

    def detect(self, image: np.ndarray, mask: np.ndarray | None = None) -> tuple[cv2.KeyPoint, ...]:
        """`image` is grey, BGR or BGRA. In `mask`, non-zero allows."""
        return to_cv_keypoints(self.detector.detect(image, self.top_k, mask, bgr=True), self.size)
