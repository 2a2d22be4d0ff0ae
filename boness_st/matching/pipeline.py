"""The stages that a pair goes through, in order, and the result that they give."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy import ndarray

from ..geometry.cameras import Calibration
from ..geometry.result import TwoViewGeometry
from ..image import Raster
from .alignment import align_at_full_size, align_matches
from .correspondences import Correspondences, ViewPair
from .filter import filter_matches, measure_support
from .fitting import decluster, fit_model, recover_inliers
from .guided import add_guided_matches, select_aligned, with_earlier
from .hypotheses import are_same, better, fit_typical_cameras, is_ambiguous
from .neighbours import mutual_indices
from .options import MatchOptions
from .overlays import reject_overlays, report_two_motions
from .tracking import track_keypoints
from .verification import detect_degeneracy, verify
from .view import View

Stage = Callable[[Correspondences], Correspondences]

REASONS = {
    "planar": "A homography explains the pair: the scene is flat or far away, or the camera hardly "
    "moved. Other matrices fit as well as any epipolar geometry that is given.",
    "rotation": "There is no baseline: the camera only rotated, if at all, so no depth can be "
    "measured.",
}


def first_pass(pair: ViewPair, indices: ndarray | None = None) -> Correspondences:
    """The given matches, or mutual nearest neighbours, to a verified model."""
    options = pair.options
    if indices is None:
        descriptors = pair.first.unit_descriptors, pair.second.unit_descriptors
        indices = mutual_indices(*descriptors, options.ratio)
    return _run(
        Correspondences.of(pair, indices),
        (measure_support, not options.is_plain),
        (reject_overlays, options.runs("reject_overlays")),
        (filter_matches, options.filter),
        (align_matches, pair.aligns),
        (fit_model, True),
        (recover_inliers, options.readmit),
        (detect_degeneracy, options.verdict),
        (verify, options.verdict),
        (report_two_motions, options.runs("reject_overlays")),
    )


def second_pass(matches: Correspondences, full_size: Sequence[Raster] = ()) -> Correspondences:
    """More matches along a verified model, and a better fit. It never changes the `kind`.

    Args:
        full_size: the images, if the views were shrunk only to save time.
    """
    pair, options = matches.pair, matches.pair.options
    if matches.kind == "none" or matches.matrix is None or matches.pure_rotation is not None:
        return matches
    described = all(view.descriptors is not None for view in pair.views)
    tracks, realigns = options.runs("track") and pair.has_pixels, pair.aligns and bool(full_size)
    result = _run(
        matches,
        (match_guided, options.runs("guided") and described),
        (track_keypoints, tracks),
        (recover_inliers, tracks),
        (partial(align_at_full_size, images=full_size), realigns),
        (decluster, options.runs("decluster")),
        (recover_inliers, realigns or options.runs("decluster")),
    )
    return matches if result.matrix is None else result


def match_guided(matches: Correspondences) -> Correspondences:
    """Guided matching along the model. If that may be wrong, along a second hypothesis too."""
    best = _guided(matches)
    if not is_ambiguous(matches):
        return best
    other = fit_typical_cameras(matches, matches.selected | matches.aligned)
    if not are_same(matches, other):
        best = better(best, _guided(other))
    return better(best, fit_typical_cameras(best, best.selected))


def guided_candidates(matches: Correspondences) -> Correspondences:
    """The inliers and the guided matches, each with its support."""
    return _run(
        matches,
        (add_guided_matches, True),
        (measure_support, True),
        (reject_overlays, matches.pair.options.runs("reject_overlays")),
    )


def _guided(matches: Correspondences) -> Correspondences:
    """Guided matches go through the first pass's stages, beside its inliers."""
    guided = _run(
        guided_candidates(matches),
        (filter_matches, True),
        (align_matches, matches.pair.aligns),
        (select_aligned, matches.pair.aligns),
        (fit_model, True),
        (recover_inliers, matches.pair.options.readmit),
    )
    if guided.matrix is None:
        return matches
    return replace(with_earlier(guided, matches), reason=matches.reason)


def _run(matches: Correspondences, *stages: tuple[Stage, bool]) -> Correspondences:
    for stage, enabled in stages:
        matches = stage(matches) if enabled else matches
    return matches


def make_pair(
    first: View, second: View, options: MatchOptions, calibration: Calibration
) -> ViewPair:
    """With the calibration checked against the views."""
    sizes = [first.extent, second.extent]
    cameras = calibration.cameras(sizes, required=options.model == "essential")
    lens0, lens1 = calibration.lenses(sizes)
    if lens0 or lens1:
        first, second = replace(first, lens=lens0), replace(second, lens=lens1)
    return ViewPair(first, second, options, cameras)


def to_geometry(matches: Correspondences) -> TwoViewGeometry:
    """The result, in the images' coordinates, without the points that were only tracked."""
    estimator, (first, second) = matches.pair.estimator, matches.pair.views
    shown, kind = matches[matches.indices.min(1, initial=0) >= 0], matches.kind
    result = TwoViewGeometry(
        estimator.model,
        matrix=None,
        inliers=shown.inliers,
        points0=first.in_image(shown.points0),
        points1=second.in_image(shown.points1),
        matches=shown.indices,
        kind=kind,
        reason=" ".join(filter(None, (matches.reason, REASONS.get(kind)))) or None,
        keypoints0=first.in_image(first.keypoints),
        keypoints1=second.in_image(second.keypoints),
    )
    if kind != "none" and matches.pure_rotation is not None:
        return replace(
            result, matrix=np.zeros((3, 3)), rotation=matches.pure_rotation, translation=np.zeros(3)
        )
    if kind == "none" or matches.matrix is None:
        why = "agree, so the images seem to show different things" if kind == "none" else "fit one"
        reason = matches.reason or f"There is no {estimator.model} matrix: too few matches {why}."
        return replace(result, inliers=np.zeros_like(shown.inliers), kind="none", reason=reason)
    points0, points1 = matches.model_points[:, matches.inliers]
    matrix, rotation, translation = estimator.normalised(matches.matrix, points0, points1)
    return replace(result, matrix=matrix, rotation=rotation, translation=translation)
