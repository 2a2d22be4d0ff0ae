"""The result of matching two images."""

from dataclasses import dataclass
from typing import Literal

from numpy import ndarray

from .estimators import Model

Kind = Literal["general", "planar", "rotation", "none"]


@dataclass(frozen=True, eq=False)
class TwoViewGeometry:
    """M matches, the model that fits them, and what kind of pair it is."""

    model: Model
    matrix: ndarray | None
    """(3, 3): x₁ ~ H x₀, or x₁ᵀ F x₀ = 0 in pixels, or the same for E in camera coordinates.

    With lens distortion, it relates the undistorted points.
    """
    inliers: ndarray
    """(M,) bool."""
    points0: ndarray
    """(M, 2) in the first image."""
    points1: ndarray
    matches: ndarray
    """(M, 2) indices into `keypoints0` and `keypoints1`."""
    rotation: ndarray | None = None
    """For an essential matrix, X₁ = R X₀ + t, with t of unit length, or zero without a baseline."""
    translation: ndarray | None = None
    kind: Kind = "general"
    """`planar`: a homography explains the pair; `rotation`: no baseline; `none`: no matrix."""
    reason: str | None = None
    """A sentence for the user, unless the kind is `general` and nothing is in doubt."""
    keypoints0: ndarray | None = None
    """(N, 2): what `matches` indexes, in the first image's coordinates."""
    keypoints1: ndarray | None = None

    def __repr__(self) -> str:
        counts = f"{self.inliers.sum()} inliers of {len(self.inliers)} matches"
        return f"<TwoViewGeometry: {self.model}, {self.kind}, {counts}>"
