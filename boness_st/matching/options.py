"""The options of matching."""

from dataclasses import dataclass
from typing import Any

from .._support.options import check_options, option
from ..geometry.estimators import WARPS, Library, Model

RATIO = 0.99
THRESHOLDS = {"fundamental": 0.75, "essential": 1.0} | dict.fromkeys(WARPS, 2.0)
PLAIN: dict[str, Any] = dict.fromkeys(("filter", "align", "readmit", "verdict", "search"), False)
"""The paper's protocol: mutual matches, and one robust fit."""
EXTENDS = {"reject_overlays": "filter", "guided": "readmit"}
ALL_OFF: dict[str, Any] = dict.fromkeys((*PLAIN, *EXTENDS), False)


@dataclass(frozen=True, kw_only=True)
class MatchOptions:
    """How to match two images and fit their geometry."""

    model: Model = option("fundamental", "what to estimate; essential needs intrinsics or EXIF")
    ratio: float = option(RATIO, "the ratio test, both ways; 1 for none", minimum=0, maximum=1)
    threshold: float | None = option(
        None, "for inliers, in px (default: warps 2, F 0.75, E 1)", minimum=1e-6, maximum=1000
    )
    estimator: Library = option("poselib", "RANSAC's library; without PoseLib, OpenCV stands in")
    max_iterations: int = option(5000, "RANSAC's limit", minimum=1, maximum=2**31 - 1)
    seed: int = option(0, "RANSAC's seed", minimum=0, maximum=2**31 - 1)
    filter: bool = option(True, "fit only to locally affine-consistent matches")
    align: bool = option(True, "refine matches by patch alignment; needs the images")
    readmit: bool = option(True, "recover inliers near the model, and refine it")
    verdict: bool = option(True, "give the kind, the confidence and the reason")
    search: bool = option(True, "retry a pair in doubt, with other sizes and features")
    reject_overlays: bool | None = option(None, "ignore stamps and logos (default: as filter)")
    guided: bool | None = option(None, "guided matching along the model (default: in doubt)")

    def __post_init__(self) -> None:
        check_options(self)
        if self.estimator == "degensac" and self.model == "essential":
            raise ValueError("DEGENSAC estimates no essential matrix: use the estimator poselib")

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
