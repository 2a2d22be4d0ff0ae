"""Synthetic views: the homographies through which a keypoint is seen again (Eq. 15)."""

import math
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

Draws = Literal["boness", "ness"]

PATCH = 13
"""The side of a warped patch: a 5x5 search, its 5x5 NMS window, and the response's reach."""

FAILURE = -2.0
"""Both coordinates of the paper's c, the measurement in a view that has no usable corner."""

HORIZON = 96
"""A patch's corner can come close to the view's horizon. No sample is taken further off."""


@dataclass(frozen=True)
class Homographies:
    """V homographies about the keypoint, each of the form [[p, 0, q], [0, r, 0], [g, 0, 1]].

    The keypoint is the origin, and lands on (q, 0).
    """

    p: Tensor
    q: Tensor
    r: Tensor
    g: Tensor

    def __len__(self) -> int:
        return len(self.p)

    def __getitem__(self, which: slice) -> "Homographies":
        return Homographies(self.p[which], self.q[which], self.r[which], self.g[which])

    def project(self, points: Tensor) -> Tensor:
        """(..., V, 2) from each warped patch's centre, back to offsets from the keypoint."""
        x, y = points.unbind(-1)
        back = x / (self.p - self.g * (x + self.q)).clamp_min(1e-3)
        return torch.stack([back, y * (self.g * back + 1) / self.r], -1)

    def lattice(self) -> tuple[Tensor, Tensor]:
        """Where the warped image's whole pixels lie, and the fraction that is left.

        Returns (V, 13, 14, 2) offsets from the keypoint and (V,) fractions: blending neighbouring
        columns by the fraction centres the patch on the keypoint. The authors resample twice
        like this, and the blur that it adds shapes their labels.
        """
        fraction = self.q - self.q.floor()
        steps = torch.arange(PATCH + 1, device=self.q.device) - PATCH // 2
        x, y = torch.broadcast_tensors(steps[None, :, None] - fraction, steps[:-1, None, None])
        offsets = self.project(torch.stack([x, y.to(x)], -1)).permute(2, 0, 1, 3)
        return offsets.clamp(-HORIZON, HORIZON), fraction


def draw_views(
    count: int,
    beta: float,
    patch: int = PATCH,
    generator: torch.Generator | None = None,
    device: torch.device | str = "cpu",
    draws: Draws = "boness",
) -> Homographies:
    """Map a square of `patch` · β pixels to random trapezoids, up to β times smaller."""
    half_side = (math.ceil(patch * beta) | 1) / 2
    factors = (beta ** -torch.rand(4, count, generator=generator, dtype=torch.float32)).to(device)
    left, right, left_height, right_height = factors
    if draws == "ness":
        right_height = (2 / math.sqrt(beta) - left_height).clamp_min(0.05)
    tilt = (left_height - right_height) / (left_height + right_height)
    return Homographies(
        p=(right * (1 + tilt) + left * (1 - tilt)) / 2,
        q=(right * (1 + tilt) - left * (1 - tilt)) / 2 * half_side,
        r=left_height * (1 - tilt),
        g=tilt / half_side,
    )
