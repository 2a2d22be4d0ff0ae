"""OpenCV: `KeyPoint`s, and a detector that is called like its own."""

from functools import cached_property
from typing import Any

import cv2
import numpy as np
import torch

from ..detect.detection import Detection
from ..detect.detector import TOP_K, BoNeSSST
from ..features import Extractor
from ..features.extractor import budget
from ..image.batches import split_batch

SIZE = 32 / 6
"""SIFT's descriptor spans six times a keypoint's size, so this one describes 32 pixels."""

KeyPoints = tuple[cv2.KeyPoint, ...]


def to_cv_keypoints(found: Detection, size: float = SIZE) -> KeyPoints:
    """Upright keypoints, with the score as their response."""
    points = zip(found.keypoints.tolist(), found.scores.tolist(), strict=True)
    return tuple(cv2.KeyPoint(x, y, size, 0, score) for (x, y), score in points)


class OpenCVDetector:
    """Stands in for a `cv2.Feature2D`. Images are grey, BGR or BGRA; in a mask, non-zero allows.

    It describes with `compact`, unless `detector` is an `Extractor` with another descriptor.
    Unless `top_k` is given, an `Extractor` keeps its own.
    """

    def __init__(
        self,
        detector: BoNeSSST | Extractor | None = None,
        top_k: int | None = TOP_K,
        size: float = SIZE,
    ) -> None:
        model = detector or BoNeSSST()
        self.top_k, self.size, self._threshold = budget(model, top_k), size, None
        if isinstance(model, Extractor):
            self.extractor, self._threshold = model, model.conf.detection_threshold
        self.detector = model.detector if isinstance(model, Extractor) else model

    @cached_property
    def extractor(self) -> Extractor:
        return Extractor.around(self.detector)

    def detect(self, image: Any, mask: Any = None) -> Any:
        """The keypoints of an image; of a list of images, those of each."""
        several = isinstance(image, list | tuple)
        images, masks = (image, mask) if several else ([image], [mask])
        options = self.detector.options_with(bgr=True)
        results = self.detector.run(
            split_batch(images, masks), self.top_k, options, min_score=self._threshold
        )
        keypoints = tuple(to_cv_keypoints(found, self.size) for found, _ in results)
        return keypoints if several else keypoints[0]

    def compute(self, image: Any, keypoints: Any, descriptors: object = None) -> tuple[Any, Any]:
        """The keypoints and their (N, D) descriptors. Sizes and angles are not read.

        `descriptors` is OpenCV's optional output buffer; like OpenCV, we may return another.
        """
        if isinstance(image, list | tuple):
            each = [self.compute(*both) for both in zip(image, keypoints, strict=True)]
            return tuple(points for points, _ in each), tuple(rows for _, rows in each)
        points = torch.tensor([point.pt for point in keypoints]).reshape(-1, 2)
        options = self.detector.options_with(bgr=True)
        return tuple(keypoints), self.extractor.describe(image, points, options).cpu().numpy()

    def detectAndCompute(
        self,
        image: np.ndarray,
        mask: np.ndarray | None = None,
        descriptors: object = None,
        useProvidedKeypoints: bool = False,
    ) -> tuple[KeyPoints, np.ndarray]:
        if useProvidedKeypoints:
            raise ValueError("to describe keypoints that you have, call compute(image, keypoints)")
        found, described = self.extractor.detect_and_describe(
            image, mask=mask, top_k=self.top_k, bgr=True
        )
        return to_cv_keypoints(found, self.size), described.cpu().numpy()

    def descriptorSize(self) -> int:
        return int(self.compute(np.zeros((32, 32), np.uint8), ())[1].shape[1])

    def descriptorType(self) -> int:
        return cv2.CV_32F

    def defaultNorm(self) -> int:
        return cv2.NORM_L2

    def empty(self) -> bool:
        return False

    def getDefaultName(self) -> str:
        return "Feature2D.BoNeSSST"
