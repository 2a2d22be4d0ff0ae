"""The result of matching two images, made from a fit and its verdict."""

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from ..geometry.estimators import Model
from .types import Finding, Fit, Kind, Verdict

TWO_MOTIONS = (
    "There are two motions: a part of the image stands still, and another part moves. "
    "The matrix follows the part that {}; mask that part out to get the other."
)
FINDINGS = {
    Finding.ONLY_OVERLAY: "There is no matrix: too few matches agree, apart from some that stand "
    "still in a small part of the image, as on a date stamp or a logo. If those are the scene, "
    "switch reject_overlays off.",
    Finding.FOLLOWS_STATIC_PART: TWO_MOTIONS.format("stands still"),
    Finding.FOLLOWS_MOVING_PART: TWO_MOTIONS.format("moves"),
    Finding.FEW_MATCHES: "The pose is weakly determined: few matches support it.",
    Finding.ILL_CONDITIONED: "The pose is weakly determined: quite different ones fit these "
    "matches too. With the intrinsics, an essential matrix is the more certain.",
    Finding.POOR_FIT: "The pose is doubtful: many consistent matches miss it. Likely causes are "
    "blur, wrong intrinsics, lens distortion, or 360° images, which are no pinhole views.",
    Finding.WRONG_INTRINSICS: "The pose is doubtful: the matches fit much better without the "
    "intrinsics. Are those in pixels, and for images of this size, and is there lens distortion?",
    Finding.TINY: "At a size of under 200 px, the images may be too small to tell.",
}
KINDS = {
    "planar": "A homography explains the pair: the scene is flat or far away, or the camera hardly "
    "moved. Other matrices fit as well as any epipolar geometry that is given.",
    "rotation": "There is no baseline: the camera only rotated, if at all, so no depth can be "
    "measured.",
}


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


def _why_no_matrix(fit: Fit) -> str:
    start = f"There is no {fit.pair.options.model} matrix"
    if not fit.pair.options.verdict:
        return f"{start}: too few matches fit one."
    sentence = (
        f"{start}: too few matches agree to rule out chance ({fit.inliers.sum()} of "
        f"{len(fit.matches)}). The images may show different things, overlap little, or be too "
        "hard for the features."
    )
    return sentence if fit.matrix is None else f"{sentence} verdict=False fits these matches."


def to_geometry(fit: Fit, verdict: Verdict) -> TwoViewGeometry:
    """The result, in the images' coordinates, without the matches that only served the fit."""
    estimator, (first, second) = fit.pair.estimator, fit.pair.views
    shown = fit[fit.matches.indices.min(1, initial=0) >= 0]
    sentences = [text for finding, text in FINDINGS.items() if finding in verdict.findings]
    result = TwoViewGeometry(
        estimator.model,
        matrix=None,
        inliers=shown.inliers,
        points0=first.in_image(shown.matches.points0),
        points1=second.in_image(shown.matches.points1),
        matches=shown.matches.indices,
        kind=verdict.kind,
        reason=" ".join(filter(None, (*sentences, KINDS.get(verdict.kind)))) or None,
        keypoints0=first.in_image(first.keypoints),
        keypoints1=second.in_image(second.keypoints),
    )
    if verdict.rotation is not None:
        zeros = np.zeros((3, 3))
        return replace(result, matrix=zeros, rotation=verdict.rotation, translation=np.zeros(3))
    if verdict.kind == "none" or fit.matrix is None:
        explained = verdict.findings & ~Finding.TINY
        reason = " ".join(sentences if explained else [_why_no_matrix(fit), *sentences])
        return replace(result, inliers=np.zeros_like(shown.inliers), kind="none", reason=reason)
    points0, points1 = fit.matches.model_points[:, fit.inliers]
    matrix, rotation, translation = estimator.normalised(fit.matrix, points0, points1)
    return replace(result, matrix=matrix, rotation=rotation, translation=translation)
