"""The algebra of two views, and searches and counts, on (M, 2) points."""

from typing import Any

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike

Size = tuple[float, float]
"""(width, height)."""

CELL = 12
"""Keypoints within a cell of this side see much the same pixels, so they count once."""


def homogeneous(points: ndarray) -> ndarray:
    return np.column_stack([points, np.ones(len(points))])


def transfer(homography: ndarray, points: ndarray) -> ndarray:
    """Points through a homography."""
    mapped = homogeneous(points) @ homography.T
    with np.errstate(divide="ignore", invalid="ignore"):
        return mapped[:, :2] / mapped[:, 2:]


def resizing(old: ArrayLike, new: ArrayLike) -> ndarray:
    """The homography of a resize between two (width, height), with pixel centres at 0."""
    x, y = np.divide(new, old)
    return np.array([[x, 0, (x - 1) / 2], [0, y, (y - 1) / 2], [0, 0, 1]])


def translation(by: ndarray) -> ndarray:
    return np.array([[1, 0, by[0]], [0, 1, by[1]], [0, 0, 1]])


def rotation_2d(angle: float) -> ndarray:
    """(2, 2), by radians. With y pointing down, it turns clockwise."""
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def transfer_errors(homography: ndarray, points0: ndarray, points1: ndarray) -> ndarray:
    """Distances in the second image."""
    return np.asarray(np.linalg.norm(transfer(homography, points0) - points1, axis=1))


def sampson_errors(fundamental: ndarray, points0: ndarray, points1: ndarray) -> ndarray:
    """To first order, how far both points must move to lie on each other's epipolar lines."""
    return np.asarray(np.abs(signed_sampson_errors(fundamental, points0, points1)))


def signed_sampson_errors(fundamental: ndarray, points0: ndarray, points1: ndarray) -> ndarray:
    """Sampson errors, with the sign of the side of its epipolar line that a point is on."""
    first, second = homogeneous(points0), homogeneous(points1)
    lines1, lines0 = first @ fundamental.T, second @ fundamental
    slopes = np.sqrt((lines0[:, :2] ** 2 + lines1[:, :2] ** 2).sum(1))
    return np.asarray((second * lines1).sum(1) / slopes.clip(1e-300))


def cross_matrix(vector: ndarray) -> ndarray:
    x, y, z = vector
    return np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]], float)


def rays(points: ndarray, camera: ndarray) -> ndarray:
    """(M, 3) in camera coordinates, at depth 1."""
    return np.asarray(homogeneous(points) @ np.linalg.inv(camera).T)


def to_fundamental(essential: ndarray, cameras: ndarray) -> ndarray:
    return np.asarray(np.linalg.inv(cameras[1]).T @ essential @ np.linalg.inv(cameras[0]))


def decompose(essential: ndarray, rays0: ndarray, rays1: ndarray) -> tuple[ndarray, ndarray]:
    """The rotation and direction that put most of the points in front of both cameras."""
    import cv2

    *rotations, direction = cv2.decomposeEssentialMat(essential)
    poses, in_front = [], []
    for rotation in rotations:
        signs = np.sign(depths(rotation, direction[:, 0], rays0, rays1))
        for sign in (1, -1):
            poses.append((rotation, sign * direction[:, 0]))
            in_front.append((signs == sign).all(0).sum())
    return poses[int(np.argmax(in_front))]


def depths(rotation: ndarray, translation: ndarray, rays0: ndarray, rays1: ndarray) -> ndarray:
    """(2, M): the multiples of (M, 3) rays at which they come closest. NaN if they are parallel."""
    first, second = rotation @ rays0.T, rays1.T
    square0, square1, product = (first**2).sum(0), (second**2).sum(0), (first * second).sum(0)
    along0, along1 = translation @ first, translation @ second
    numerators = [product * along1 - square1 * along0, square0 * along1 - product * along0]
    determinants = square0 * square1 - product**2
    return np.asarray(numerators / np.where(determinants > 0, determinants, np.nan))


def triangulate(rotation: ndarray, translation: ndarray, rays0: ndarray, rays1: ndarray) -> ndarray:
    """(M, 3) in the first camera: midway between the rays' closest points. NaN if behind."""
    depth0, depth1 = depths(rotation, translation, rays0, rays1)[..., None]
    points = (depth0 * rays0 + (depth1 * rays1 - translation) @ rotation) / 2
    return np.where((depth0 > 0) & (depth1 > 0), points, np.nan)


def rotation_between(rays0: ndarray, rays1: ndarray) -> ndarray:
    """The rotation that best takes the first directions to the second (Kabsch)."""
    first, second = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in (rays0, rays1))
    left, _, right = np.linalg.svd(second.T @ first)
    return np.asarray(left * [1, 1, np.linalg.det(left @ right)] @ right)


def nearest(points: ndarray, queries: ndarray, count: int) -> ndarray:
    """(Q, count) indices of each query's nearest points, nearest first, by an exact k-d tree."""
    import cv2  # slow to import, and detection does without it

    if not len(queries):
        return np.zeros((0, count), int)
    single_tree: Any = {"algorithm": 4}
    exhaustive: Any = {"checks": -1, "sorted": True}
    points, queries = (np.ascontiguousarray(x, np.float32) for x in (points, queries))
    return cv2.flann.Index(points, single_tree).knnSearch(queries, count, params=exhaustive)[0]


def coverage(points0: ndarray, points1: ndarray) -> int:
    """The number of cells that (M, 2) matches cover, in the image where they cover fewer."""
    cells = (np.floor(points / CELL) @ [1, 2**24] for points in (points0, points1))
    return min(len(np.unique(covered)) for covered in cells)
