"""The options of matching."""

from dataclasses import dataclass
from typing import Any, Literal

from .._support.options import check_options, option
from .matches import RATIO

Model = Literal["homography", "fundamental", "essential"]

THRESHOLDS = {"homography": 2.0, "fundamental": 0.75, "essential": 1.0}
PLAIN: dict[str, Any] = dict.fromkeys(("filter", "align", "readmit", "verdict", "search"), False)
"""The paper's protocol: mutual matches, and one robust fit."""


@dataclass(frozen=True, kw_only=True)
class MatchOptions:
    """How to match two images and fit their geometry."""

    model: Model = option("fundamental", "what to estimate; essential needs the intrinsics")
    ratio: float = option(RATIO, "the ratio test's limit, both ways; 1 for none", least=0, most=1)
    threshold: float | None = option(
        None,
        "the inlier limit in px (default: homography 2, fundamental 0.75, essential 1)",
        least=1e-6,
    )
    estimator: Literal["poselib", "opencv", "degensac"] = option(
        "poselib", "PoseLib; OpenCV's USAC, which stands in where that is absent; or DEGENSAC"
    )
    max_iterations: int = option(5000, "RANSAC's budget", least=1, most=2**31 - 1)
    seed: int = option(0, "RANSAC's seed", least=0, most=2**31 - 1)
    filter: bool = option(True, "fit to the matches that move as their neighbours do")
    align: bool = option(True, "align the matched patches, if the pixels are at hand")
    readmit: bool = option(True, "take back the matches near the model, and refine it")
    verdict: bool = option(True, "give no matrix for chance matches, and name degenerate pairs")
    search: bool = option(True, "try turns and scales if two images do not match as they stand")

    def __post_init__(self) -> None:
        check_options(self)
        if self.estimator == "degensac" and self.model == "essential":
            raise ValueError("DEGENSAC estimates no essential matrix: use the estimator poselib")

    @property
    def inlier_threshold(self) -> float:
        return THRESHOLDS[self.model] if self.threshold is None else self.threshold
