"""The one pipeline, for images, features, collections and the evaluation."""

import math
from collections.abc import Sequence

from numpy import ndarray

from ..image import Raster
from .core.putative import putative_matches
from .core.verification import first_pass, judge_pose
from .search import Search
from .second_pass import second_pass
from .types import Fit, Verdict, ViewPair


def run_pipeline(
    pair: ViewPair,
    indices: ndarray | None = None,
    search: Search | None = None,
    full_size: Sequence[Raster] = (),
    enough_coverage: float = math.inf,
) -> tuple[Fit, Verdict]:
    """From two views to a model and its verdict.

    Args:
        indices: (M, 2) matches, in place of mutual nearest neighbours.
        search: helps a pair that matches poorly.
        full_size: the images, if the views were shrunk only to save time.
        enough_coverage: a pair with this much gets no second pass.
    """
    matches = putative_matches(pair, indices)
    matches = search.improve(matches) if search and pair.options.search else matches
    fit, verdict = first_pass(matches)
    verified = verdict.kind != "none" and verdict.rotation is None and fit.matrix is not None
    if verified and fit.evidence.coverage < enough_coverage:
        fit = second_pass(fit, full_size)
    return fit, judge_pose(fit, verdict)
