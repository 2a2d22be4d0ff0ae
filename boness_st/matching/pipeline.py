"""The one pipeline, for images, features, collections and the evaluation."""

import math
from collections.abc import Sequence

from numpy import ndarray

from ..image import Raster
from .core.affines import select_consistent
from .core.fitting import align_and_fit, recover_inliers
from .core.putative import putative_matches
from .core.verification import judge, judge_pose
from .refine.full_size import align_at_full_size
from .refine.guided import match_guided
from .refine.hypotheses import with_second_hypothesis
from .refine.tracking import track_keypoints
from .search.proposals import Search, is_better
from .types import Fit, Verdict, ViewPair


def run_pipeline(
    pair: ViewPair,
    indices: ndarray | None = None,
    search: Search | None = None,
    full_size: Sequence[Raster] = (),
    enough_coverage: float = math.inf,
) -> tuple[Fit, Verdict]:
    """Both passes, and the search between them.

    Args:
        indices: (M, 2) matches, in place of mutual nearest neighbours.
        search: proposes other views of the images.
        full_size: the images, if the views were shrunk only to save time.
        enough_coverage: a pair with this much gets no second pass.
    """
    fit, verdict = first_pass(pair, indices)
    for propose in search.steps if search and pair.options.search else ():
        if views := propose(fit):
            other = first_pass(pair.with_views(*views))
            fit, verdict = other if is_better(other[0], fit) else (fit, verdict)
    verified = verdict.kind != "none" and verdict.rotation is None and fit.matrix is not None
    if verified and fit.evidence.coverage < enough_coverage:
        fit = second_pass(fit, full_size)
    return fit, judge_pose(fit, verdict)


def first_pass(pair: ViewPair, indices: ndarray | None = None) -> tuple[Fit, Verdict]:
    """Match, filter, align, fit and verify."""
    matches, overlay = putative_matches(pair, indices)
    selected = ~overlay & (select_consistent(matches) if pair.options.filter else True)
    return judge(align_and_fit(matches, selected), has_overlay=bool(overlay.any()))


def second_pass(fit: Fit, full_size: Sequence[Raster] = ()) -> Fit:
    """More matches along a verified model, and a better fit."""
    pair, options = fit.pair, fit.pair.options
    if options.runs("guided") and all(view.descriptors is not None for view in pair.views):
        fit = with_second_hypothesis(fit, match_guided)
    if options.runs("track") and pair.has_pixels:
        fit = recover_inliers(track_keypoints(fit))
    if pair.aligns and full_size:
        fit = recover_inliers(align_at_full_size(fit, full_size))
    return fit
