"""The synthetic β-EME (Eq. 11): the supervision, and a detector by itself (Section 3.4)."""

import math
from dataclasses import asdict, dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from ..._support.options import check_options, option
from ...detect.method.corners import Candidates
from ...networks import Network, Prediction
from .views import HORIZON, PATCH, Draws, Homographies, draw_views, measure

Bound = Literal["sqrt_trace", "trace", "mean_distance", "spectral"]

SALIENT = 0.005
"""t_salient: the paper labels the corners whose response is above this."""

NOISE = 0.0001
"""t_noise: the paper gives η_max to the corners whose response is below this."""


@dataclass(frozen=True, kw_only=True)
class LabelOptions:
    """How labels are made. The defaults are the paper's."""

    beta: float = option(2.828, "β: the largest factor by which a view shrinks a patch", minimum=1)
    views: int = option(100, "m: synthetic views for each label", minimum=2)
    draws: Draws = option("boness", "sample four scale factors a view, or three as NeSS-ST does")
    patch: int = option(PATCH, "views are drawn on a square of patch x beta pixels", minimum=5)
    bound: Bound = option("sqrt_trace", "the bound on β-EME that serves as the label")
    subpixel: bool = option(True, "refine each measurement to sub-pixel position (Eq. 12)")
    failure: bool = option(True, "measure c in a view without a usable corner (Eq. 13)")

    def __post_init__(self) -> None:
        check_options(self)

    @property
    def max_error(self) -> float:
        """The label of a noise keypoint, η_max."""
        distance = 2.5 * math.sqrt(2) * self.beta
        return distance**2 if self.bound in ("trace", "spectral") else distance

    def draw(
        self, generator: torch.Generator | None, device: torch.device | str = "cpu"
    ) -> Homographies:
        """One set of views, for all keypoints to share."""
        return draw_views(self.views, self.beta, self.patch, generator, device, self.draws)


def bound_of(projections: Tensor, bound: Bound) -> Tensor:
    """(N, V, 2) projections, less their keypoints, to an (N,) bound on β-EME (Eq. 8 to 10)."""
    x, y = projections.unbind(-1)
    if bound == "mean_distance":
        return torch.hypot(x, y).mean(1)
    xx, yy = (x * x).mean(1), (y * y).mean(1)
    if bound == "spectral":
        return xx + yy + torch.hypot(xx - yy, 2 * (x * y).mean(1))
    bias = x.mean(1).square() + y.mean(1).square()
    count = x.shape[1]
    trace = (xx + yy - bias).clamp_min(0) * (count / (count - 1)) + bias
    return trace if bound == "trace" else trace.sqrt()


def make_labels(
    gray: Tensor, keypoints: Tensor, views: Homographies, options: LabelOptions
) -> Tensor:
    """The (N,) labels of (N, 2) keypoints of an (H, W) image. Memory does not grow with N."""
    parts = keypoints.split(max(1, 2**20 // len(views)))
    rules = {"subpixel": options.subpixel, "failure": options.failure}
    measured = (measure(gray, part, views, **rules)[0] for part in parts)
    return torch.cat([bound_of(views.project(part), options.bound) for part in measured])


def seeded(seed: int | None) -> torch.Generator | None:
    """A generator of its own for a seed; torch's global one for None."""
    return None if seed is None else torch.Generator().manual_seed(seed)


def beta_eme(
    gray: Tensor,
    keypoints: Tensor,
    *,
    beta: float = 2.828,
    views: int = 100,
    bound: Bound = "sqrt_trace",
    seed: int | None = None,
) -> Tensor:
    """How far off each keypoint is detected again under random changes of viewpoint.

    Args:
        gray: (H, W) floats in [0, 1], on any device. Beyond the edge, edge pixels are repeated.
        keypoints: (N, 2) as (x, y), with the centre of the top-left pixel at (0, 0).

    Returns:
        (N,) in pixels, or in px² for the bounds `trace` and `spectral`.
    """
    options = LabelOptions(beta=beta, views=views, bound=bound)
    _check_inputs(gray, keypoints)
    gray = gray.detach().float()
    drawn = options.draw(seeded(seed), gray.device)
    return make_labels(gray, keypoints.detach().to(gray), drawn, options)


def _check_inputs(gray: Tensor, keypoints: Tensor) -> None:
    if not isinstance(gray, Tensor) or not isinstance(keypoints, Tensor):
        raise TypeError("gray and keypoints must be tensors; use torch.from_numpy on arrays")
    if gray.ndim != 2 or not gray.numel() or not gray.is_floating_point():
        raise ValueError(f"gray must be (H, W) floats, not {tuple(gray.shape)} of {gray.dtype}")
    if keypoints.ndim != 2 or keypoints.shape[1] != 2:
        raise ValueError(f"keypoints must be (N, 2), not {tuple(keypoints.shape)}")
    if gray.is_meta:
        return
    if not gray.isfinite().all():
        raise ValueError("gray holds NaN or infinity; replace those values first")
    x, y = keypoints.unbind(1)
    height, width = gray.shape
    if not ((x >= -0.5) & (x <= width - 0.5) & (y >= -0.5) & (y <= height - 0.5)).all():
        raise ValueError(f"keypoints must be finite (x, y) inside the {width}x{height} image")


class SyntheticStability(Network):
    """Measures each corner's β-EME instead of predicting it. Give it to `BoNeSSST` as `weights`.

    Corners with a response up to `salient` get the maximum, as their measurements mean little.
    """

    name = "synthetic"
    halo = HORIZON + 16

    def __init__(
        self, labels: LabelOptions | None = None, salient: float = SALIENT, seed: int = 0
    ) -> None:
        super().__init__()
        self.labels, self.salient, self.seed = labels or LabelOptions(), salient, seed

    def config(self) -> dict[str, Any]:
        return {"labels": asdict(self.labels), "salient": self.salient, "seed": self.seed}

    def forward(self, candidates: Candidates) -> Prediction:
        responses = candidates.responses()
        views = self.labels.draw(seeded(self.seed), responses.device)
        errors = torch.full_like(responses, self.labels.max_error)
        corners = candidates.pixels() + candidates.steps()
        for index, gray in enumerate(candidates.gray):
            here = candidates.valid & (candidates.batch == index) & (responses > self.salient)
            errors[here] = make_labels(gray, corners[here], views, self.labels)
        return Prediction.from_errors(errors)
