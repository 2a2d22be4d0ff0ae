"""OpenCV: `KeyPoint`s, and a detector that is called like its own."""

import math
from collections.abc import Sequence
from functools import cache, cached_property
from itertools import repeat
from typing import Any

import cv2
import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._support.options import check_count, check_number
from ..detect.detection import Detection
from ..detect.detector import TOP_K, BoNeSSST
from ..features import Extractor
from ..features.extractor import as_extractor, top_k_defaults_to_the_extractors
from ..features.given import describe_given
from ..image import load_image
from ..image.batches import split_batch
from ..image.pyramid import FACTOR

SIZE = 32 / 6
"""SIFT's descriptor spans six times a keypoint's size, so this one describes 32 pixels."""
ORB_SIZE, ORB_FACTOR, ORB_LEVELS = 31, 1.2, 8
"""ORB's defaults. Its keypoints have the size 31 · 1.2 ** octave."""
ORB_ARGUMENTS = (
    "scaleFactor nlevels edgeThreshold firstLevel WTA_K scoreType patchSize fastThreshold".split()
)
SIFT_ARGUMENTS = (
    "nOctaveLayers contrastThreshold edgeThreshold sigma descriptorType enable_precise_upscale"
).split()
OCTAVE_FACTOR = 1.3
"""ORB and SIFT both choose their image by `octave`, in steps of 1.2 and 2. This suits both."""
NO_ANGLE = -1
ROTATIONS = 4

KeyPoints = tuple[cv2.KeyPoint, ...]


def to_cv_keypoints(
    found: Detection, size: float = SIZE, factor: float = OCTAVE_FACTOR
) -> KeyPoints:
    """Keypoints with the score as their response, and the angle -1 unless they are oriented.

    Args:
        size: that of a keypoint of scale 1.
        factor: the ratio between the scales of successive values of `octave`.
    """
    arrays = found.numpy()
    x, y = arrays["keypoints"].T.tolist()
    sizes, scores = (arrays["scales"] * size).tolist(), arrays["scores"].tolist()
    angles = _degrees(found.angles) if found.oriented else repeat(NO_ANGLE)
    octaves = np.rint(np.log(arrays["scales"]) / math.log(factor)).astype(int).tolist()
    return tuple(map(cv2.KeyPoint, x, y, sizes, angles, scores, octaves))


class OpenCVDetector:
    """Stands in for a `cv2.Feature2D`. Images are grey, BGR or BGRA; in a mask, non-zero allows.

    `create` gives features for any rotation and scale. The constructor describes with `compact`,
    unless `detector` is an `Extractor` with another descriptor, or has `levels` or `oriented`.
    Unless `top_k` is given, an `Extractor` keeps its own.

    Args:
        size, factor: as for `to_cv_keypoints`.
        binary: describe by bits, for `cv2.NORM_HAMMING`.
    """

    @top_k_defaults_to_the_extractors
    def __init__(
        self,
        detector: BoNeSSST | Extractor | None = None,
        top_k: int | None = TOP_K,
        size: float = SIZE,
        *,
        factor: float = OCTAVE_FACTOR,
        binary: bool = False,
    ) -> None:
        self._model = as_extractor(detector or BoNeSSST())
        self.detector, self.top_k = self._model.detector, check_count("top_k", top_k)
        self.size, self.factor, self.binary = size, factor, binary

    @classmethod
    def create(
        cls, nfeatures: int = 2048, *arguments: float, binary: bool = False, **options: Any
    ) -> "OpenCVDetector":
        """In place of `cv2.SIFT.create` or `cv2.ORB.create`. As for SIFT, 0 features means all.

        Args:
            arguments: ORB's or SIFT's others, in order. `scaleFactor` and `nlevels` set the range
                of scales, and the rest have no meaning here.
            binary: 32 bytes for `cv2.NORM_HAMMING`, in place of 64 floats for `cv2.NORM_L2`.
            options: ORB's or SIFT's arguments by name, and those of `Extractor`.
        """
        top_k = check_number("nfeatures", nfeatures, int, minimum=0) or None
        theirs = _named(arguments)
        theirs |= {x: options.pop(x) for x in {*ORB_ARGUMENTS, *SIFT_ARGUMENTS} & options.keys()}
        factor = theirs.get("scaleFactor", ORB_FACTOR)
        factor = check_number("scaleFactor", factor, float, minimum=1.001)
        if theirs.keys() & {"scaleFactor", "nlevels"}:
            count = check_number("nlevels", theirs.get("nlevels", ORB_LEVELS), int, minimum=1)
            options.setdefault("levels", 1 + round((count - 1) * math.log(factor, FACTOR)))
        extractor = Extractor("invariant", top_k=top_k, **options)
        if binary or theirs.keys() - SIFT_ARGUMENTS:
            return cls(extractor, size=ORB_SIZE, factor=factor, binary=binary)
        return cls(extractor)

    @cached_property
    def extractor(self) -> Extractor:
        if self._model.describes:
            return self._model
        return Extractor.with_bundled_descriptor(self.detector)

    def detect(
        self, image: Any = None, mask: Any = None, *, images: Any = None, masks: Any = None
    ) -> Any:
        """The keypoints of an image; of a list of images, those of each."""
        image, mask = image if images is None else images, mask if masks is None else masks
        if not isinstance(image, list | tuple):
            return self.detect([image], [mask])[0]
        batch = split_batch(list(map(_as_array, image)), _as_mask(mask))
        options = self.detector.options_with(bgr=True)
        threshold = self._model.conf.detection_threshold
        results = self.detector.run(batch, self.top_k, options, min_score=threshold)
        return tuple(to_cv_keypoints(found, self.size, self.factor) for found, _ in results)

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
        table = np.array([(*k.pt, k.size, k.angle, k.octave) for k in keypoints]).reshape(-1, 5)
        sizes, degrees, octaves = table[:, 2:].T
        scales = self._scales(sizes, octaves) if options.levels > 1 else None
        given = np.radians(np.where(degrees == NO_ANGLE, np.nan, degrees))
        points = torch.from_numpy(table[:, :2]).float().to(self.detector.device)
        raster, known = load_image(_as_array(image), options), given if options.oriented else None
        models = self.detector, self.extractor.descriptor
        angles, described = describe_given(*models, raster, options, points, scales, known)
        if options.oriented:
            keypoints = tuple(map(_with_angle, keypoints, _degrees(angles)))
        return keypoints, self._as_output(described, image)

    def detectAndCompute(
        self,
        image: Any,
        mask: Any = None,
        descriptors: object = None,
        useProvidedKeypoints: bool = False,
    ) -> tuple[KeyPoints, Any]:
        if useProvidedKeypoints:
            raise ValueError("to describe keypoints that you have, call compute(image, keypoints)")
        found, described = self.extractor.detect_and_describe(
            _as_array(image), mask=_as_mask(mask), top_k=self.top_k, bgr=True
        )
        return to_cv_keypoints(found, self.size, self.factor), self._as_output(described, image)

    def descriptorSize(self) -> int:
        return int(self.compute(np.zeros((32, 32), np.uint8), ())[1].shape[1])

    def descriptorType(self) -> int:
        return cv2.CV_8U if self.binary else cv2.CV_32F

    def defaultNorm(self) -> int:
        return cv2.NORM_HAMMING if self.binary else cv2.NORM_L2

    def empty(self) -> bool:
        return False

    def getDefaultName(self) -> str:
        return "Feature2D.BoNeSSST"

    def _scales(self, sizes: ndarray, octaves: ndarray) -> ndarray:
        """The scales of keypoints that are ours, SIFT's, or ORB's, whose sizes mean a diameter."""
        orb_sizes = ORB_SIZE * ORB_FACTOR ** octaves.clip(0, 255)
        return (sizes / np.where(np.isclose(sizes, orb_sizes), ORB_SIZE, self.size)).clip(1)

    def _as_output(self, descriptors: Tensor, image: object) -> Any:
        """As OpenCV does, answer a UMat with a UMat."""
        rows: Any = descriptors.cpu().numpy()
        if self.binary:
            rows = np.packbits(rows @ _random_rotations(rows.shape[1]) > 0, axis=1)
        return cv2.UMat(rows) if isinstance(image, cv2.UMat) else rows


@cache
def _random_rotations(length: int) -> ndarray:
    """(D, ROTATIONS · D). The signs of rotated descriptors differ in proportion to their angle."""
    normal = np.random.RandomState(0).standard_normal((ROTATIONS, length, length))  # never changes
    q, r = np.linalg.qr(normal)
    unique = q * np.sign(r.diagonal(0, 1, 2))[:, None]  # whatever signs LAPACK chose
    return np.hstack(list(unique)).astype(np.float32)


def _named(arguments: Sequence[float]) -> dict[str, Any]:
    """ORB's or SIFT's positional arguments. ORB's begin with a float, or go on with an integer."""
    if len(arguments) > len(ORB_ARGUMENTS):
        raise TypeError(f"create() takes at most {1 + len(ORB_ARGUMENTS)} positional arguments")
    factor, count = (*arguments, 0, 0)[:2]
    is_orbs = isinstance(factor, float) or (isinstance(count, int) and count >= 1)
    return dict(zip(ORB_ARGUMENTS if is_orbs else SIFT_ARGUMENTS, arguments, strict=False))


def _as_array(image: Any) -> Any:
    return image.get() if isinstance(image, cv2.UMat) else image


def _as_mask(mask: Any) -> Any:
    """A mask, or a list of them. To OpenCV, an empty one is none."""
    if isinstance(mask, list | tuple):
        return list(map(_as_mask, mask)) or None
    mask = _as_array(mask)
    return None if isinstance(mask, ndarray) and not mask.size else mask


def _degrees(angles: Tensor) -> list[float]:
    return (np.degrees(angles.cpu().numpy()) % 360).tolist()


def _with_angle(keypoint: cv2.KeyPoint, angle: float) -> cv2.KeyPoint:
    """The keypoint itself if it has an angle, and else a copy with this one."""
    if keypoint.angle != NO_ANGLE:
        return keypoint
    others = keypoint.response, keypoint.octave, keypoint.class_id
    return cv2.KeyPoint(keypoint.pt[0], keypoint.pt[1], keypoint.size, angle, *others)
