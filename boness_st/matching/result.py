"""The result of matching two images, made from a fit and its verdict."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy import ndarray

from ..geometry.estimators import WARPS, Model
from ..geometry.projective import Size, cross_matrix, rays, triangulate
from ..image import ImageLike, Raster
from ..image.warping import warp_image
from .doubts import Doubt
from .fit import Fit
from .kinds import Kind
from .verdict import Verdict


@dataclass(frozen=True, eq=False)
class TwoViewGeometry:
    """M matches, the model that fits them, and how far to trust it."""

    model: Model
    matrix: ndarray | None
    """(3, 3): x₁ ~ H x₀, or x₁ᵀ F x₀ = 0 in pixels, or x₁ᵀ E x₀ = 0 in camera coordinates.

    It relates `undistorted0` and `undistorted1`.
    """
    inliers: ndarray
    """(M,) bool."""
    points0: ndarray
    """(M, 2) in the first image."""
    points1: ndarray
    matches: ndarray
    """(M, 2) indices into `keypoints0` and `keypoints1`."""
    rotation: ndarray | None = None
    """X₁ = R X₀ + t, for an epipolar model, if the intrinsics or EXIF give the focal lengths."""
    translation: ndarray | None = None
    """Of unit length, or zero without a baseline."""
    kind: Kind = "general"
    """`planar`: a homography explains the pair; `rotation`: no baseline; `none`: no matrix."""
    reason: str | None = None
    """Why the `confidence` is under 0.85, for the user. Else None."""
    keypoints0: ndarray | None = None
    """(N, 2): what `matches` indexes, in the first image's coordinates."""
    keypoints1: ndarray | None = None
    confidence: float | None = None
    """From 0 to 1: about the probability that the model is right. None without the verdict."""
    points3d: ndarray | None = None
    """(M, 3) in the first camera, in units of the baseline, if there is a pose. NaN for outliers,
    and for points that are too far away to have a depth."""
    intrinsics: ndarray | None = None
    """(2, 3, 3): the camera matrices behind the pose."""
    undistorted0: ndarray | None = None
    """(M, 2): `points0` without the lens that was given or found. Without one, they are equal."""
    undistorted1: ndarray | None = None
    size0: tuple[int, int] | None = None
    """The first image's (width, height), if it is known."""
    size1: tuple[int, int] | None = None

    def warp(self, image: ImageLike | Raster, *, nearest: bool = False) -> Any:
        """The first image in the second one's frame, with zeros where it does not reach.

        It keeps its type and its channels. A tensor gives a tensor, and all else an array.

        Args:
            image: the first image, or any other of its size, such as a mask or another band.
            nearest: take the nearest pixel, as labels need, and do not interpolate.
        """
        if self.model not in WARPS:
            raise ValueError(f"warp needs one of the models {', '.join(WARPS)}, not {self.model}")
        if self.matrix is None:
            raise ValueError(f"there is nothing to warp by. {self.reason}")
        if self.size0 is None or self.size1 is None:
            raise ValueError("warp needs both images' sizes: give the features an image_size")
        if (self.points0 != self.undistorted0).any() or (self.points1 != self.undistorted1).any():
            raise ValueError("warp takes no distortion=: undistort the images, and match those")
        return warp_image(image, self.matrix, self.size0, self.size1, nearest=nearest)

    def __repr__(self) -> str:
        counts = f"{self.inliers.sum()} inliers of {len(self.inliers)} matches"
        confidence = "" if self.confidence is None else f", confidence {self.confidence:.2f}"
        return f"<TwoViewGeometry: {self.model}, {self.kind}, {counts}{confidence}>"


def to_geometry(fit: Fit, verdict: Verdict) -> TwoViewGeometry:
    """The result, in the images' coordinates, without the matches that only served the fit."""
    (first, second), model, matches = fit.pair.views, fit.pair.options.model, fit.matches
    shown = np.flatnonzero(matches.indices[:, 0] >= 0)
    result = TwoViewGeometry(
        model,
        matrix=None,
        inliers=fit.inliers[shown] & (verdict.kind != "none"),
        points0=first.in_image(matches.points0[shown]),
        points1=second.in_image(matches.points1[shown]),
        matches=matches.indices[shown],
        kind=verdict.kind,
        reason=_reason(fit, verdict),
        keypoints0=first.in_image(first.keypoints),
        keypoints1=second.in_image(second.keypoints),
        confidence=verdict.confidence,
        undistorted0=fit.points[0, shown],
        undistorted1=fit.points[1, shown],
        size0=_whole(first.size),
        size1=_whole(second.size),
    )
    if verdict.kind == "none" or fit.matrix is None:
        return result
    scale = fit.matrix[2, 2] if model in WARPS else 0
    matrix = fit.matrix / (scale or np.linalg.norm(fit.matrix))
    if fit.pose is None:
        return replace(result, matrix=matrix)
    rotation, translation, intrinsics = fit.pose
    points3d = triangulate(rotation, translation, *map(rays, fit.points[:, shown], intrinsics))
    points3d[~result.inliers] = np.nan
    return replace(
        result,
        matrix=cross_matrix(translation) @ rotation if model == "essential" else matrix,
        rotation=rotation,
        translation=translation,
        points3d=points3d,
        intrinsics=intrinsics,
    )


def _whole(size: Size | None) -> tuple[int, int] | None:
    return size and (round(size[0]), round(size[1]))


def _reason(fit: Fit, verdict: Verdict) -> str | None:
    sentences = [doubt.value for doubt in verdict.doubts]
    if verdict.kind == "none" and Doubt.ONLY_OVERLAY not in verdict.doubts:
        sentences.insert(0, _why_no_matrix(fit))
    return " ".join(sentences) or None


def _why_no_matrix(fit: Fit) -> str:
    start = f"There is no {fit.pair.options.model} matrix"
    if not fit.pair.options.verdict:
        return f"{start}: too few matches fit one."
    agreeing = fit.selected if fit.matrix is None else fit.inliers
    sentence = (
        f"{start}: too few matches agree to rule out chance ({agreeing.sum()} of "
        f"{len(fit.matches)}). The images may show different things, overlap little, or be too "
        "hard for the features."
    )
    can_be_fitted = agreeing.sum() > fit.pair.estimator.minimal_sample
    return f"{sentence} verdict=False fits these matches." if can_be_fitted else sentence
