"""Robust estimators behind one call. Each gives a matrix, or None."""

from importlib.util import find_spec
from typing import Any

import numpy as np
from numpy import ndarray

from .._support.extras import require
from .options import MatchOptions
from .projective import cross_matrix, rays

CONFIDENCE = 0.9999


def has_poselib() -> bool:
    """It has no wheel for some platforms."""
    return find_spec("poselib") is not None


def run_estimator(
    first: ndarray, second: ndarray, options: MatchOptions, cameras: Any, least_iterations: int
) -> ndarray | None:
    """`cameras` are (2, 3, 3), for an essential matrix."""
    if options.estimator == "degensac":
        return _degensac(first, second, options)
    if options.estimator == "opencv" or not has_poselib():
        return _opencv(first, second, options, cameras)
    return _poselib(first, second, options, cameras, least_iterations)


def _poselib(
    first: ndarray, second: ndarray, options: MatchOptions, cameras: Any, least_iterations: int
) -> ndarray:
    poselib = require("poselib", "geometry")
    if not poselib.__version__.startswith("2."):  # later ones would ignore these options
        raise ImportError(
            f"this needs PoseLib 2, not {poselib.__version__}: pip install 'poselib<3'"
        )
    ransac = {
        "max_reproj_error": options.inlier_threshold,
        "max_epipolar_error": options.inlier_threshold,
        "min_iterations": min(least_iterations, options.max_iterations),
        "max_iterations": options.max_iterations,
        "seed": options.seed,
    }
    if options.model != "essential":
        return getattr(poselib, f"estimate_{options.model}")(first, second, ransac)[0]
    pinholes = (
        {"model": "PINHOLE", "width": 0, "height": 0, "params": list(k[[0, 1, 0, 1], [0, 1, 2, 2]])}
        for k in cameras
    )
    pose = poselib.estimate_relative_pose(first, second, *pinholes, ransac)[0]
    return cross_matrix(pose.t) @ pose.R


def _opencv(first: ndarray, second: ndarray, options: MatchOptions, cameras: Any) -> ndarray | None:
    import cv2

    usac = cv2.UsacParams()
    usac.threshold, usac.confidence = options.inlier_threshold, CONFIDENCE
    usac.maxIterations, usac.randomGeneratorState = options.max_iterations, options.seed
    usac.loMethod, usac.loIterations, usac.loSampleSize = cv2.LOCAL_OPTIM_INNER_AND_ITER_LO, 20, 50
    try:
        if options.model == "homography":
            return cv2.findHomography(first, second, usac)[0]
        if options.model == "fundamental":
            return cv2.findFundamentalMat(first, second, usac)[0]
        usac.threshold /= cameras[:, [0, 1], [0, 1]].mean()
        first, second = rays(first, cameras[0])[:, :2], rays(second, cameras[1])[:, :2]
        unit, undistorted = np.eye(3), np.zeros(4)
        return cv2.findEssentialMat(first, second, unit, unit, undistorted, undistorted, usac)[0]
    except cv2.error:  # it asserts that some sample gave a model
        return None


def _degensac(first: ndarray, second: ndarray, options: MatchOptions) -> ndarray:
    degensac, threshold = require("pydegensac", "degensac"), options.inlier_threshold
    find = degensac.findFundamentalMatrix
    if options.model == "homography":
        # Its Sampson error shares out between both images what ours measures in the second.
        find, threshold = degensac.findHomography, threshold / np.sqrt(2)
    return find(first, second, threshold, CONFIDENCE, options.max_iterations, seed=options.seed)[0]
