"""Errors of one pair against its ground truth, and their averages over many."""

import math
from typing import NamedTuple

import cv2
import numpy as np
from numpy import ndarray

from ..geometry.projective import Size, decompose, rays, transfer

THRESHOLDS = np.arange(1, 11)
"""In degrees for poses, in pixels for homographies."""

FAILED_ANGLE = 180.0
MAX_DISTANCE = 3
"""Pixels. A match is right, and a keypoint is repeated, within this distance."""


class Pose(NamedTuple):
    """X₁ = rotation · X₀ + translation, and both cameras' 3x3 intrinsics."""

    rotation: ndarray
    translation: ndarray
    intrinsics0: ndarray
    intrinsics1: ndarray


def accuracy(errors: ndarray) -> ndarray:
    """The share of the thresholds that each error is within. Its mean over pairs is the mAA."""
    return (np.asarray(errors)[..., None] <= THRESHOLDS).mean(-1)


def paired_difference(values: ndarray, baseline: ndarray) -> tuple[float, float]:
    """The mean difference over pairs, or over scenes, and its standard error."""
    differences = values - baseline
    count = len(differences)
    error = differences.std(ddof=1) / math.sqrt(count) if count > 1 else math.nan
    return float(differences.mean()), float(error)


def pose_errors(rotation: ndarray, translation: ndarray, truth: Pose) -> tuple[float, float]:
    """The angles of rotation and of translation direction in degrees; the latter has no sign.

    Where the true translation is zero there is no direction to miss.
    """
    residual = rotation.T @ truth.rotation
    sine = np.linalg.norm(residual - residual.T) / math.sqrt(8)
    across = np.linalg.norm(np.cross(translation, truth.translation))
    direction = math.degrees(math.atan2(across, abs(translation @ truth.translation)))
    if truth.translation.any() and not translation.any():
        direction = FAILED_ANGLE
    return math.degrees(math.atan2(sine, (np.trace(residual) - 1) / 2)), direction


def pose_from_fundamental(
    matrix: ndarray, points0: ndarray, points1: ndarray, truth: Pose
) -> tuple[ndarray, ndarray]:
    """The rotation and translation that put most of the inliers in front of both cameras."""
    essential = truth.intrinsics1.T @ matrix @ truth.intrinsics0
    return decompose(essential, rays(points0, truth.intrinsics0), rays(points1, truth.intrinsics1))


def homography_pose_errors(matrix: ndarray, truth: Pose) -> tuple[float, float]:
    """`pose_errors` of the homography's decomposition nearest the truth.

    HEB takes that too, though its measure of nearness adds the translation's error in metres.
    """
    normalised = np.linalg.inv(truth.intrinsics1) @ matrix @ truth.intrinsics0
    _, rotations, translations, _ = cv2.decomposeHomographyMat(normalised, np.eye(3))
    errors = [pose_errors(r, t[:, 0], truth) for r, t in zip(rotations, translations, strict=True)]
    finite = (pair for pair in errors if math.isfinite(sum(pair)))
    return min(finite, key=sum, default=(FAILED_ANGLE, FAILED_ANGLE))


def corner_error(matrix: ndarray, truth: ndarray, size: Size) -> float:
    """The mean distance between the first image's corners under the two homographies."""
    corners = np.array([[0, 0], [1, 0], [0, 1], [1, 1]]) * (np.array(size) - 1)
    error = np.linalg.norm(transfer(matrix, corners) - transfer(truth, corners), axis=1).mean()
    return float(error) if np.isfinite(error) else math.inf


def matching_accuracy(points0: ndarray, points1: ndarray, truth: ndarray) -> float:
    """MMA: the share of matches that are right."""
    errors = np.linalg.norm(transfer(truth, points0) - points1, axis=1)
    return float((errors <= MAX_DISTANCE).mean()) if len(errors) else 0.0


def repeatability(
    keypoints0: ndarray, keypoints1: ndarray, truth: ndarray, sizes: tuple[Size, Size]
) -> tuple[float, float]:
    """Mutually nearest keypoints within `MAX_DISTANCE`, over the fewer in the shared view.

    Also their mean distance in the second image, the localisation error; without any, that limit.
    """
    moved = transfer(truth, keypoints0)
    first = moved[_inside(moved, sizes[1])]
    second = keypoints1[_inside(transfer(np.linalg.inv(truth), keypoints1), sizes[0])]
    if not len(first) or not len(second):
        return 0.0, MAX_DISTANCE
    matcher = cv2.BFMatcher(cv2.NORM_L2, crossCheck=True)
    mutual = matcher.match(first.astype(np.float32), second.astype(np.float32))
    near = [pair.distance for pair in mutual if pair.distance <= MAX_DISTANCE]
    return len(near) / min(len(first), len(second)), float(np.mean(near or MAX_DISTANCE))


def _inside(points: ndarray, size: Size) -> ndarray:
    return np.asarray(((points >= -0.5) & (points <= np.array(size) - 0.5)).all(1))
