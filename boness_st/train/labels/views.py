"""Synthetic views of a keypoint (Eq. 15), and its detection again in each (Eq. 13)."""

import math
from dataclasses import dataclass
from typing import Literal

import torch
import torch.nn.functional as F
from torch import Tensor

from ...detect.method import corners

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


def warp_patches(gray: Tensor, keypoints: Tensor, views: Homographies) -> Tensor:
    """An (H, W) image around (N, 2) keypoints, in every view: (N, V, 13, 13).

    In memory the keypoints are the last axis, so all that follows runs along long rows.
    """
    offsets, fraction = views.lattice()
    to_unit = 2 / (gray.new_tensor(gray.shape[::-1]) - 1).clamp_min(1)
    grid = (offsets * to_unit).flatten(1, 2)[..., None] + (keypoints * to_unit - 1).T.contiguous()
    # Clamping repeats the edge pixels, as the padding mode that MPS lacks would.
    each = gray.expand(len(views), 1, -1, -1)
    lattice = F.grid_sample(each, grid.clamp_(-1, 1).mT, align_corners=True)
    lattice = lattice.view(len(views), PATCH, PATCH + 1, len(keypoints)).permute(3, 0, 1, 2)
    return torch.lerp(lattice[..., :-1], lattice[..., 1:], fraction[:, None, None])


def measure_patches(patches: Tensor, *, subpixel: bool, failure: bool) -> tuple[Tensor, Tensor]:
    """(..., 13, 13) to (..., 2) measurements from the centre, and (...) whether they succeeded.

    With `failure`, only a true 5x5 maximum with a usable Newton step counts. Without, the largest
    response of the central 5x5 is taken whatever it is.
    """
    response = corners.inner_response(patches)
    searched = response[..., 2:-2, 2:-2]
    if failure:
        largest = corners.running_max(corners.running_max(response, 5, -2), 5, -1)
        searched = torch.where(searched >= largest, searched, 0.0)
    strongest, best = searched.flatten(-2).max(-1)
    x, y = best % 5, best // 5
    steps = torch.arange(3, device=best.device)
    cells = ((y + 1) * 9 + x + 1)[..., None] + (steps[:, None] * 9 + steps).flatten()
    step, usable = corners.newton_step(response.flatten(-2).gather(-1, cells).unflatten(-1, (3, 3)))
    measured = torch.stack([x, y], -1) - 2 + step * subpixel
    if not failure:
        return measured, torch.ones_like(usable)
    found = (strongest > corners.ROUNDING_FLOOR) & (usable | (not subpixel))
    return torch.where(found[..., None], measured, FAILURE), found


def measure(
    gray: Tensor,
    keypoints: Tensor,
    views: Homographies,
    *,
    subpixel: bool = True,
    failure: bool = True,
) -> tuple[Tensor, Tensor]:
    """Measure (N, 2) keypoints of an (H, W) image in every view: (N, V, 2) and (N, V)."""
    chunk = 2**12 if gray.is_cpu else 2**17
    parts = [
        measure_patches(warp_patches(gray, part, views), subpixel=subpixel, failure=failure)
        for part in keypoints.split(max(1, chunk // len(views)))
    ]
    return torch.cat([part[0] for part in parts]), torch.cat([part[1] for part in parts])
