"""The stages that a pair goes through, in order, and the result that they give."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..geometry.cameras import Intrinsics, checked_cameras
from ..geometry.result import TwoViewGeometry
from .alignment import align_matches
from .correspondences import Correspondences, ViewPair
from .filter import filter_matches, measure_support
from .fitting import fit_model, recover_inliers
from .neighbours import mutual_matches
from .options import MatchOptions
from .verification import detect_degeneracy, verify
from .view import View

Stage = Callable[[Correspondences], Correspondences]

REASONS = {
    "planar": "A homography explains the pair: the scene is flat or far away, or the camera hardly "
    "moved. Other matrices fit as well as any epipolar geometry that is given.",
    "rotation": "There is no baseline: the camera only rotated, if at all, so no depth can be "
    "measured.",
}


def stages(pair: ViewPair) -> list[Stage]:
    options = pair.options
    align = bool(options.align and pair.first.raster and pair.second.raster)
    table: list[tuple[Stage, bool]] = [
        (measure_support, options.filter or align or options.verdict or options.search),
        (filter_matches, options.filter),
        (align_matches, align),
        (fit_model, True),
        (recover_inliers, options.readmit),
        (detect_degeneracy, options.verdict),
        (verify, options.verdict),
    ]
    return [stage for stage, enabled in table if enabled]


def match_pair(pair: ViewPair) -> Correspondences:
    """Mutual nearest neighbours, taken through the stages."""
    found = mutual_matches(pair.first.descriptors, pair.second.descriptors, pair.options.ratio)
    matches = Correspondences.of(pair, found.indices.cpu().numpy())
    for stage in stages(pair):
        matches = stage(matches)
    return matches


def make_pair(
    first: View, second: View, options: MatchOptions, intrinsics: Intrinsics | None = None
) -> ViewPair:
    """With the intrinsics checked against the views."""
    if intrinsics is None and options.model != "essential":
        return ViewPair(first, second, options)
    extents = [
        np.max(view.size or np.abs(view.keypoints) * view.pixel, initial=0)
        for view in (first, second)
    ]
    return ViewPair(first, second, options, checked_cameras(intrinsics, extents))


def to_geometry(matches: Correspondences) -> TwoViewGeometry:
    """The result, in the images' coordinates."""
    estimator, (points0, points1) = matches.pair.estimator, matches.image_points
    inliers, kind = matches.inliers, matches.kind
    result = TwoViewGeometry(
        estimator.model,
        None,
        inliers,
        points0,
        points1,
        matches.indices,
        kind=kind,
        reason=REASONS.get(kind),
    )
    if kind != "none" and matches.pure_rotation is not None:
        return replace(
            result, matrix=np.zeros((3, 3)), rotation=matches.pure_rotation, translation=np.zeros(3)
        )
    if kind == "none" or matches.matrix is None:
        why = "agree, so the images seem to show different things" if kind == "none" else "fit one"
        reason = f"There is no {estimator.model} matrix: too few matches {why}."
        return replace(result, inliers=np.zeros_like(inliers), kind="none", reason=reason)
    matrix, rotation, translation = estimator.normalised(
        matches.matrix, points0[inliers], points1[inliers]
    )
    return replace(result, matrix=matrix, rotation=rotation, translation=translation)
