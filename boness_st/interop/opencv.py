"""OpenCV: `KeyPoint`s, and a detector that is called like its own."""

from functools import cached_property
from typing import Any

import cv2
import numpy as np
import torch

from .._support.options import check_count, check_number
from ..detect.detection import Detection
from ..detect.detector import TOP_K, BoNeSSST
from ..features import Extractor
from ..features.extractor import as_extractor, top_k_defaults_to_the_extractors
from ..features.given import describe_given
from ..image import load_image
from ..image.batches import split_batch

SIZE = 32 / 6
"""SIFT's descriptor spans six times a keypoint's size, so this one describes 32 pixels."""

KeyPoints = tuple[cv2.KeyPoint, ...]


def to_cv_keypoints(found: Detection, size: float = SIZE) -> KeyPoints:
    """Keypoints with the score as their response. `size` is that of a keypoint of scale 1."""
    columns = *found.keypoints.T, found.scales * size, found.angles.rad2deg() % 360, found.scores
    return tuple(map(cv2.KeyPoint, *(column.tolist() for column in columns)))


class OpenCVDetector:
    """Stands in for a `cv2.Feature2D`. Images are grey, BGR or BGRA; in a mask, non-zero allows.

    `create` gives features for any rotation and scale. The constructor describes with `compact`,
    unless `detector` is an `Extractor` with another descriptor, or has `levels` or `oriented`.
    Unless `top_k` is given, an `Extractor` keeps its own.
    """

    @top_k_defaults_to_the_extractors
    def __init__(
        self,
        detector: BoNeSSST | Extractor | None = None,
        top_k: int | None = TOP_K,
        size: float = SIZE,
    ) -> None:
        self._model = as_extractor(detector or BoNeSSST())
        self.top_k, self.size = check_count("top_k", top_k), size
        self.detector = self._model.detector

    @classmethod
    def create(cls, nfeatures: int = 2048, **options: Any) -> "OpenCVDetector":
        """In place of `cv2.SIFT.create` or `cv2.ORB.create`. As for SIFT, 0 features means all.

        `options` are those of `Extractor`. The descriptors are floats, so match them by `NORM_L2`.
        """
        top_k = check_number("nfeatures", nfeatures, int, minimum=0) or None
        return cls(Extractor("invariant", top_k=top_k, **options))

    @cached_property
    def extractor(self) -> Extractor:
        return (
            self._model
            if self._model.describes
            else Extractor.with_bundled_descriptor(self.detector)
        )

    def detect(self, image: Any, mask: Any = None) -> Any:
        """The keypoints of an image; of a list of images, those of each."""
        several = isinstance(image, list | tuple)
        images, masks = (image, mask) if several else ([image], [mask])
        options = self.detector.options_with(bgr=True)
        batch, threshold = split_batch(images, masks), self._model.conf.detection_threshold
        results = self.detector.run(batch, self.top_k, options, min_score=threshold)
        keypoints = tuple(to_cv_keypoints(found, self.size) for found, _ in results)
        return keypoints if several else keypoints[0]

    def compute(self, image: Any, keypoints: Any, descriptors: object = None) -> tuple[Any, Any]:
        """The keypoints and their (N, D) descriptors.

        Under `levels` it reads their sizes. Under `oriented` it reads their angles, and gives one
        to each keypoint that has OpenCV's -1. `descriptors` is OpenCV's optional output buffer;
        like OpenCV, we may return another.
        """
        if isinstance(image, list | tuple):
            each = [self.compute(*both) for both in zip(image, keypoints, strict=True)]
            return tuple(points for points, _ in each), tuple(rows for _, rows in each)
        keypoints, options = tuple(keypoints), self.detector.options_with(bgr=True)
        table = np.array([(*k.pt, k.size, k.angle) for k in keypoints], np.float32).reshape(-1, 4)
        scales = (table[:, 2] / self.size).clip(1) if options.levels > 1 else None
        given = np.radians(np.where(table[:, 3] == -1, np.nan, table[:, 3]))
        points = torch.from_numpy(table[:, :2]).to(self.detector.device)
        raster, known = load_image(image, options), given if options.oriented else None
        models = self.detector, self.extractor.descriptor
        angles, described = describe_given(*models, raster, options, points, scales, known)
        if options.oriented:
            keypoints = tuple(
                cv2.KeyPoint(k.pt[0], k.pt[1], k.size, angle, k.response, k.octave, k.class_id)
                if k.angle == -1
                else k
                for k, angle in zip(keypoints, (angles.rad2deg() % 360).tolist(), strict=True)
            )
        return keypoints, described.cpu().numpy()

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
