"""The options of matching."""

import warnings
from dataclasses import dataclass
from typing import Any

from .._compat import RETIRED_OPTIONS
from .._support.options import check_options, option
from ..geometry.estimators import Library, Model

RATIO = 0.99
THRESHOLDS = {"homography": 2.0, "fundamental": 0.75, "essential": 1.0}
PLAIN: dict[str, Any] = dict.fromkeys(("filter", "align", "readmit", "verdict", "search"), False)
"""The paper's protocol: mutual matches, and one robust fit."""
EXTENDS = {"reject_overlays": "filter", "guided": "readmit"}
ALL_OFF: dict[str, Any] = dict.fromkeys((*PLAIN, *EXTENDS), False)


@dataclass(frozen=True, kw_only=True)
class MatchOptions:
    """How to match two images and fit their geometry."""

    model: Model = option("fundamental", "what to estimate; essential needs the intrinsics")
    ratio: float = option(RATIO, "the ratio test, both ways; 1 for none", minimum=0, maximum=1)
    threshold: float | None = option(
        None, "for inliers, in px (default: H 2, F 0.75, E 1)", minimum=1e-6, maximum=1000
    )
    estimator: Library = option("poselib", "RANSAC's library; without PoseLib, OpenCV stands in")
    max_iterations: int = option(5000, "RANSAC's limit", minimum=1, maximum=2**31 - 1)
    seed: int = option(0, "RANSAC's seed", minimum=0, maximum=2**31 - 1)
    filter: bool = option(True, "fit only to locally affine-consistent matches")
    align: bool = option(True, "refine matches by patch alignment; needs the images")
    readmit: bool = option(True, "recover inliers near the model, and refine it")
    verdict: bool = option(True, "geometric verification and degeneracy tests")
    search: bool = option(True, "help a pair that matches poorly with invariant features")
    reject_overlays: bool | None = option(None, "ignore stamps and logos (default: as filter)")
    guided: bool | None = option(None, "guided matching along the model (default: as readmit)")
    track: bool | None = option(None, "has no effect")
    decluster: bool | None = option(None, "has no effect")

    def __post_init__(self) -> None:
        check_options(self)
        if self.estimator == "degensac" and self.model == "essential":
            raise ValueError("DEGENSAC estimates no essential matrix: use the estimator poselib")
        for name in RETIRED_OPTIONS:
            if getattr(self, name):
                warnings.warn(f"{name} has no effect: it made no pose better", stacklevel=3)

    def runs(self, stage: str) -> bool:
        """Whether a stage is on. One that is left at None follows the stage that it extends."""
        chosen = getattr(self, stage)
        return bool(getattr(self, EXTENDS[stage]) if chosen is None else chosen)

    @property
    def is_plain(self) -> bool:
        """Whether every stage is off."""
        return not any(map(self.runs, ALL_OFF))

    @property
    def inlier_threshold(self) -> float:
        return THRESHOLDS[self.model] if self.threshold is None else self.threshold
