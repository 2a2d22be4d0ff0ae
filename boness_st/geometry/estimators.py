"""RANSAC for a warp, a fundamental or an essential matrix, by one of three libraries."""

from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Literal

import numpy as np
from numpy import ndarray

from .._support.extras import require
from . import projective

Model = Literal["homography", "fundamental", "essential", "affine", "similarity"]
Library = Literal["poselib", "opencv", "degensac"]

WARPS = "similarity", "affine", "homography"
"""The models that take each point of one image to a point of the other."""
MINIMAL_SAMPLES = {"similarity": 2, "affine": 3, "homography": 4, "fundamental": 7, "essential": 5}
CONFIDENCE = 0.9999


def has_poselib() -> bool:
    """It has no wheel for some platforms."""
    return find_spec("poselib") is not None


@dataclass(frozen=True, eq=False)
class Estimator:
    """A model, its inlier threshold in pixels, and RANSAC's settings. Points are (M, 2)."""

    model: Model
    threshold: float
    library: Library
    min_iterations: int
    max_iterations: int
    seed: int
    cameras: ndarray | None = None  # (2, 3, 3), which an essential matrix needs
    refinement_steps: int = 100  # PoseLib's, after RANSAC

    def quick(self, model: Model, threshold: float, iterations: int) -> "Estimator":
        """One for a start that is refined afterwards, with the same library and seed."""
        lacks_model = self.library == "degensac" and model == "essential"
        return replace(
            self,
            model=model,
            threshold=threshold,
            library="poselib" if lacks_model else self.library,
            max_iterations=min(iterations, self.max_iterations),
            refinement_steps=4,
        )

    @property
    def minimal_sample(self) -> int:
        return MINIMAL_SAMPLES[self.model]

    @property
    def calibration(self) -> ndarray:
        assert self.cameras is not None
        return self.cameras

    def fit(self, points0: ndarray, points1: ndarray) -> ndarray | None:
        """The matrix, if RANSAC finds one."""
        # A minimal sample fits any matches, so it takes one more to show anything.
        if len(points0) <= self.minimal_sample:
            return None
        library = "opencv" if self.library == "poselib" and not has_poselib() else self.library
        run = {"poselib": _poselib, "opencv": _opencv, "degensac": _degensac}[library]
        run = _opencv_affine if self.model in ("similarity", "affine") else run
        matrix = run(self, points0, points1)
        return matrix if matrix is not None and np.isfinite(matrix).all() and matrix.any() else None

    def residuals(self, matrix: ndarray, points0: ndarray, points1: ndarray) -> ndarray:
        """(M,) transfer errors of a warp, or Sampson errors of a fundamental matrix."""
        errors = projective.transfer_errors if self.model in WARPS else projective.sampson_errors
        return errors(matrix, points0, points1)


def _poselib(estimator: Estimator, first: ndarray, second: ndarray) -> ndarray | None:
    poselib = require("poselib", "geometry")
    if not (version := poselib.__version__).startswith("2."):  # later ones ignore these options
        raise ImportError(f"this needs PoseLib 2, not {version}: pip install 'poselib<3'")
    ransac = {
        "max_reproj_error": estimator.threshold,
        "max_epipolar_error": estimator.threshold,
        "min_iterations": min(estimator.min_iterations, estimator.max_iterations),
        "max_iterations": estimator.max_iterations,
        "seed": estimator.seed,
    }
    refinement = {"max_iterations": estimator.refinement_steps}
    if estimator.model != "essential":
        return getattr(poselib, f"estimate_{estimator.model}")(first, second, ransac, refinement)[0]
    pinholes = (
        {"model": "PINHOLE", "width": 0, "height": 0, "params": list(k[[0, 1, 0, 1], [0, 1, 2, 2]])}
        for k in estimator.calibration
    )
    pose = poselib.estimate_relative_pose(first, second, *pinholes, ransac, refinement)[0]
    return projective.cross_matrix(pose.t) @ pose.R


def _opencv(estimator: Estimator, first: ndarray, second: ndarray) -> ndarray | None:
    import cv2

    usac = cv2.UsacParams()
    usac.threshold, usac.confidence = estimator.threshold, CONFIDENCE
    usac.maxIterations, usac.randomGeneratorState = estimator.max_iterations, estimator.seed
    usac.loMethod, usac.loIterations, usac.loSampleSize = cv2.LOCAL_OPTIM_INNER_AND_ITER_LO, 20, 50
    try:
        if estimator.model == "homography":
            return cv2.findHomography(first, second, usac)[0]
        if estimator.model == "fundamental":
            return cv2.findFundamentalMat(first, second, usac)[0]
        cameras = estimator.calibration
        usac.threshold /= cameras[:, [0, 1], [0, 1]].mean()
        first, second = (rays[:, :2] for rays in map(projective.rays, (first, second), cameras))
        unit, undistorted = np.eye(3), np.zeros(4)
        return cv2.findEssentialMat(first, second, unit, unit, undistorted, undistorted, usac)[0]
    except cv2.error:  # it asserts that some sample gave a model
        return None


def _opencv_affine(estimator: Estimator, first: ndarray, second: ndarray) -> ndarray | None:
    """The other libraries lack these models. OpenCV's seed is fixed, so ours orders the matches."""
    import cv2

    find = cv2.estimateAffine2D if estimator.model == "affine" else cv2.estimateAffinePartial2D
    order = np.random.default_rng(estimator.seed).permutation(len(first))
    limits = estimator.threshold, estimator.max_iterations, CONFIDENCE
    matrix = find(first[order], second[order], None, cv2.RANSAC, *limits)[0]
    return None if matrix is None else np.vstack([matrix, [0, 0, 1]])


def _degensac(estimator: Estimator, first: ndarray, second: ndarray) -> ndarray | None:
    degensac, threshold = require("pydegensac", "degensac"), estimator.threshold
    find = degensac.findFundamentalMatrix
    if estimator.model == "homography":
        # Its Sampson error is split between both images, and our transfer error is in the second.
        find, threshold = degensac.findHomography, threshold / np.sqrt(2)
    iterations = estimator.max_iterations
    return find(first, second, threshold, CONFIDENCE, iterations, seed=estimator.seed)[0]
