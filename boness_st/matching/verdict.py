"""Say when there is no geometry, when a homography explains a pair, and when it has no baseline."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy import ndarray

from .geometry import TwoViewGeometry
from .projective import rays, rotation_between, transfer, transfer_errors
from .views import View

CELL = 12
"""Neighbouring keypoints see much the same, so matches count once in a cell of these pixels."""
OFF_SHARE, LEAST_OFF = 0.04, 4
"""A model explains a pair if it leaves out at most this share of its matches, plus so many."""
FOCAL_LENGTHS = np.geomspace(0.3, 4, 48)
"""Of an unknown camera, in units of its image's longer side."""

PLANAR = (
    "A homography explains the pair: the scene is flat or far away, or the camera hardly moved. "
    "Other matrices fit as well as any epipolar geometry that is given."
)
ROTATION = "There is no baseline: the camera only turned, if at all, so no depth can be measured."

Sizes = tuple[Any, Any]


def evidence(points0: ndarray, points1: ndarray) -> int:
    """In how many places (M, 2) matches lie, in the image where those are fewer."""
    cells = (np.floor(points / CELL) @ [1, 2**24] for points in (points0, points1))
    return min(len(np.unique(own)) for own in cells)


def least_evidence(first: View, second: View) -> float:
    """More than chance gives: 12 places among 2,048 keypoints, and fewer among fewer."""
    keypoints = min(len(first.keypoints), len(second.keypoints))
    return float(np.clip(12 * np.sqrt(keypoints / 2048), 6, 24))


def explains(homography: ndarray, points0: ndarray, points1: ndarray, limit: float) -> bool:
    off = ~(transfer_errors(homography, points0, points1) < limit)
    return bool(off.sum() <= OFF_SHARE * len(off) + min(LEAST_OFF, len(off) // 10))


def as_degenerate(
    geometry: TwoViewGeometry,
    homography: ndarray,
    witnesses: ndarray,
    limit: float,
    cameras: Any,
    sizes: Sizes,
) -> TwoViewGeometry:
    """Name the kind of a pair whose `witnesses`, a mask of its matches, a homography explains."""
    on_plane = witnesses & (transfer_errors(homography, geometry.points0, geometry.points1) < limit)
    points = geometry.points0[on_plane], geometry.points1[on_plane]
    if cameras is None:
        turned = _is_turn_of_unknown_camera(*points, limit, sizes)
    else:
        rotation, homography = _turn(*points, cameras)
        turned = explains(homography, *points, limit)
    if not turned:
        return replace(geometry, kind="planar", reason=PLANAR)
    geometry = replace(geometry, kind="rotation", reason=ROTATION)
    if geometry.model != "essential":
        return geometry
    inliers = transfer_errors(homography, geometry.points0, geometry.points1) < limit
    still = {"matrix": np.zeros((3, 3)), "translation": np.zeros(3)}
    return replace(geometry, inliers=inliers, rotation=rotation, **still)  # type: ignore[arg-type]


def _turn(points0: ndarray, points1: ndarray, cameras: Any) -> tuple[ndarray, ndarray]:
    """The best rotation, and its homography."""
    rotation = rotation_between(rays(points0, cameras[0]), rays(points1, cameras[1]))
    return rotation, cameras[1] @ rotation @ np.linalg.inv(cameras[0])


def _is_turn_of_unknown_camera(
    points0: ndarray, points1: ndarray, limit: float, sizes: Sizes
) -> bool:
    """Whether one camera of an ordinary focal length explains it, and a sideways move does not."""
    if explains(np.eye(3), points0, points1, limit):
        return True
    if sizes[0] is None or sizes[1] is None:
        return False
    some = slice(None, None, len(points0) // 100 + 1)
    points0, points1, centres = points0[some], points1[some], (np.array(sizes) - 1) / 2

    def homography(focal: float) -> ndarray:
        f = focal * max(sizes[0])
        return _turn(
            points0, points1, np.array([[[f, 0, x], [0, f, y], [0, 0, 1]] for x, y in centres])
        )[1]

    # Through a very long lens, a turn looks like a move along a flat scene.
    shift = homography(1000)
    if explains(shift, points0, points1, limit):
        return bool(np.linalg.norm(transfer(shift, centres[:1]) - centres[1]) < limit)
    return any(explains(homography(focal), points0, points1, limit) for focal in FOCAL_LENGTHS)
