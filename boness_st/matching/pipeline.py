"""The one pipeline, for images, features, collections and the evaluation."""

from collections.abc import Sequence

import numpy as np
from numpy import ndarray

from ..image import Raster
from .core.affines import NEIGHBOURS, select_consistent
from .core.alignment import align_matches
from .core.fitting import fit_model, recover_inliers
from .core.putative import putative_matches
from .core.verification import judge, judge_pose
from .refine.decluster import decluster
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
) -> tuple[Fit, Verdict]:
    """Both passes, and the search between them.

    Args:
        indices: (M, 2) matches, in place of mutual nearest neighbours.
        search: proposes other views of the images.
        full_size: the images, if the views were shrunk only to save time.
    """
    fit, verdict = first_pass(pair, indices)
    for propose in search.steps if search and pair.options.search else ():
        if views := propose(fit):
            other = first_pass(pair.with_views(*views))
            fit, verdict = other if is_better(other[0], fit) else (fit, verdict)
    if verdict.kind != "none" and verdict.rotation is None and fit.matrix is not None:
        fit = second_pass(fit, full_size)
    return fit, judge_pose(fit, verdict)


def first_pass(pair: ViewPair, indices: ndarray | None = None) -> tuple[Fit, Verdict]:
    """Match, filter, align, fit and verify."""
    options = pair.options
    matches, overlay = putative_matches(pair, indices)
    filters = options.filter and len(matches) > NEIGHBOURS  # fewer have no neighbours to ask
    selected = select_consistent(matches) if filters else ~overlay
    if pair.aligns:
        matches = align_matches(matches)
    fit = fit_model(matches, selected)
    if options.readmit and (refined := recover_inliers(fit)).matrix is not None:
        fit = refined
    return judge(fit, has_overlay=bool(np.any(overlay)))


def second_pass(verified: Fit, full_size: Sequence[Raster] = ()) -> Fit:
    """More matches along a verified model, and a better fit."""
    fit, pair, options = verified, verified.pair, verified.pair.options
    if options.runs("guided") and all(view.descriptors is not None for view in pair.views):
        fit = with_second_hypothesis(fit, match_guided)
    if options.runs("track") and pair.has_pixels:
        fit = recover_inliers(track_keypoints(fit))
    realigns = pair.aligns and bool(full_size)
    if realigns:
        fit = align_at_full_size(fit, full_size)
    if options.runs("decluster"):
        fit = decluster(fit)
    if realigns or options.runs("decluster"):
        fit = recover_inliers(fit)
    return verified if fit.matrix is None else fit
