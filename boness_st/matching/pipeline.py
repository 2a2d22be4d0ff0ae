"""The one pipeline, for images, features, collections and the evaluation."""

from dataclasses import replace
from typing import NamedTuple

from numpy import ndarray

from ..geometry.estimators import WARPS
from .alignment import align_at_full_size, align_matches
from .doubts import MIN_CONFIDENCE, Doubt
from .filter import measure_support, putative_matches, select_consistent
from .fit import Fit, fit_model
from .guided import guided_matches, with_guided
from .matches import Matches
from .overlays import MAX_JITTER, MIN_MOTION, is_static, main_homography, still_homography
from .pair import ViewPair
from .retry import Retry
from .still import Comparison
from .tones import has_deep_shade, lifted
from .verdict import Verdict, judge

MIN_SIDE = 8
"""No retry finds keypoints in a thinner image."""
CLEAR_COVERAGE = 100
"""With this many cells, more matches would change neither a warp, nor that a pair is flat."""


class Estimate(NamedTuple):
    fit: Fit
    verdict: Verdict

    @property
    def is_verified(self) -> bool:
        return self.verdict.kind != "none"

    def with_doubt(self, doubt: Doubt) -> "Estimate":
        return self._replace(verdict=self.verdict.with_doubt(doubt))

    @property
    def is_doubted(self) -> bool:
        return self.is_verified and bool(self.verdict.doubts)

    @property
    def is_pose(self) -> bool:
        return self.fit.pair.options.model not in WARPS and self.verdict.kind == "general"

    @property
    def has_model(self) -> bool:
        """Whether the matrix tells where to look for a keypoint's partner."""
        is_warp = self.fit.pair.options.model in WARPS
        return self.is_verified and (is_warp or self.verdict.kind != "rotation")

    @property
    def is_settled(self) -> bool:
        """Whether more matches would hardly help."""
        if self.is_pose and self.verdict.confidence is not None:
            return self.verdict.confidence >= MIN_CONFIDENCE
        return self.fit.coverage >= CLEAR_COVERAGE


def run_pipeline(
    pair: ViewPair, indices: ndarray | None = None, retry: Retry | None = None
) -> Estimate:
    """From two views to a model and its verdict. Each step runs only if the pair needs it.

    Args:
        indices: (M, 2) matches, in place of mutual nearest neighbours.
        retry: makes other views of the images.
    """
    first = fit_and_judge(putative_matches(pair, indices))
    if not (retry and pair.options.search) or retry.shortest_side < MIN_SIDE:
        return guide(first)
    if (still := _still_content(first)) is None:
        return guide(try_harder(first, retry))
    return look_past_still_content(first, retry, still)


def fit_and_judge(matches: Matches) -> Estimate:
    pair = matches.pair
    selected = ~matches.overlay & (select_consistent(matches) if pair.options.filter else True)
    if pair.options.verdict and not matches.beat_chance:
        return Estimate(*judge(Fit.empty(matches, selected)))
    if pair.aligns:
        matches = align_at_full_size(align_matches(matches), selected)
    return Estimate(*judge(fit_model(matches, selected)))


def _still_content(estimate: Estimate) -> ndarray | None:
    """The warp of matches that may be a frame or stripes, if the pixels should tell."""
    fit, verdict = estimate
    is_clear = fit.pair.options.model not in WARPS and not fit.matches.overlay.any()
    if estimate.is_pose and estimate.is_settled:
        fixed = (fit.matches.overlay | fit.matches.consistent) & is_static(fit.matches, MAX_JITTER)
        is_clear |= fixed.sum() < fit.pair.min_coverage
    has_moving_object = Doubt.FOLLOWS_STATIC_PART in verdict.doubts
    if is_clear or has_moving_object or not fit.pair.options.runs("reject_overlays"):
        return None
    return still_homography(fit)


def look_past_still_content(first: Estimate, retry: Retry, still: ndarray) -> Estimate:
    """If matches stand still while much else differs, the rest of the images must decide."""
    pair, comparison = first.fit.pair, Comparison(*retry.images)
    differs = comparison.differs_under(still)
    is_torn = pair.options.model in WARPS and first.is_doubted and first.fit.matches.overlay.any()
    if not (differs or is_torn):
        if Doubt.ONLY_OVERLAY in first.verdict.doubts:  # then that is the scene, such as a planet
            pair = replace(pair, options=replace(pair.options, reject_overlays=False))
            first = fit_and_judge(putative_matches(pair))
        return guide(try_harder(first, retry))

    hidden, pair = retry.with_images(pair, *comparison.without_still_content())
    rest = guide(try_harder(fit_and_judge(putative_matches(pair)), hidden))
    if not differs or explains_pixels(rest, comparison):
        has_depth_anyway = rest.is_pose and first.is_pose and first.is_settled
        return rest if rest.is_verified and not has_depth_anyway else first
    return guide(try_harder(first, retry)).with_doubt(Doubt.REST_DIFFERS)


def explains_pixels(estimate: Estimate, comparison: Comparison) -> bool:
    """Whether the images agree under a warp or a flat pair's homography. A pose must be trusted."""
    fit = estimate.fit
    if not estimate.is_verified:
        return False
    if estimate.is_pose:
        return estimate.is_settled and is_static(fit.matches[fit.inliers], MIN_MOTION).mean() < 0.5
    homography = main_homography(fit)
    return homography is not None and not comparison.differs_under(homography)


def try_harder(first: Estimate, retry: Retry) -> Estimate:
    """Find the best seeds; and unless they settle the pair, rectify it for upright features."""
    if first.is_settled:
        return first
    seeds, retry = find_seeds(first, retry)
    if seeds.is_settled and retry.begins_invariant:
        return seeds
    rectified = fit_and_judge(retry.rectified(seeds.fit.matches))
    return seeds if retry.begins_invariant and not rectified.is_verified else rectified


def find_seeds(first: Estimate, retry: Retry) -> tuple[Estimate, Retry]:
    """The estimate with the most coverage, and the images that gave it."""
    pair = first.fit.pair

    def attempt(images: Retry, views: ViewPair) -> tuple[Estimate, Retry]:
        return fit_and_judge(putative_matches(views)), images

    def coverage(attempted: tuple[Estimate, Retry]) -> int:
        return attempted[0].fit.coverage

    best = first, retry
    if any(map(has_deep_shade, retry.images)):
        brightened = retry.with_images(pair, *map(lifted, retry.images))
        best = max(best, attempt(*brightened), key=coverage)
    alternatives = best[1].alternatives(pair)
    while not best[0].is_verified and (alternative := next(alternatives, None)):
        best = max(best, attempt(*alternative), key=coverage)
    return best


def guide(estimate: Estimate) -> Estimate:
    """Fit again with more matches along the model, if the pair is in doubt or the user asks."""
    fit, options = estimate.fit, estimate.fit.pair.options
    wants_more = options.guided or (options.runs("guided") and not estimate.is_settled)
    is_described = all(view.descriptors is not None for view in fit.pair.views)
    if not (wants_more and is_described and estimate.has_model):
        return estimate
    guided = fit_and_judge(measure_support(with_guided(fit, guided_matches(fit))))
    return guided if guided.has_model else estimate
