"""Shi-Tomasi corners: the response, its maxima and the sub-pixel step.

Detection and labels share these definitions. All of it is element-wise arithmetic, which neither
autocast nor TF32 touches, so the results are float32 on every device and in every tile.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

RADIUS = 2
"""The response at a pixel depends on the image this far away."""

WINDOW_CENTRE = math.exp(1 / 4)
"""The Gaussian window of variance 2 is (1, WINDOW_CENTRE, 1) on each axis, before normalising."""

RESPONSE_SCALE = 1 / (4 * (2 + WINDOW_CENTRE) ** 2)
"""Normalises the window, and gives the gradient the scale of a halved Sobel filter."""

ROUNDING_SHARE = 1e-6
"""An epsilon, relative to the trace, that zeroes the rounding error on straight edges."""

ROUNDING_FLOOR = 1e-12
"""A response below this is rounding noise on a flat area."""


def inner_response(gray: Tensor) -> Tensor:
    """The structure tensor's smaller eigenvalue, unpadded: (..., H, W) to (..., H - 4, W - 4)."""
    # Sobel is a 2x2 box followed by 2x2 differences. Taking those along the diagonals rotates the
    # gradient by 45 degrees, which leaves the eigenvalues alone and halves the work.
    box = gray[..., :-1, :] + gray[..., 1:, :]
    box = box[..., :-1] + box[..., 1:]
    u = box[..., 1:, 1:] - box[..., :-1, :-1]
    v = box[..., :-1, 1:] - box[..., 1:, :-1]
    uv = _window(u * v)
    uu = _window(u.mul_(u))
    vv = _window(v.mul_(v))
    gap = (uu - vv).square_().addcmul_(uv, uv, value=4).sqrt_()
    return uu.add_(vv).mul_(1 - ROUNDING_SHARE).sub_(gap).mul_(RESPONSE_SCALE).relu_()


def _window(x: Tensor) -> Tensor:
    x = (x[..., :-2, :] + x[..., 2:, :]).add_(x[..., 1:-1, :], alpha=WINDOW_CENTRE)
    return (x[..., :-2] + x[..., 2:]).add_(x[..., 1:-1], alpha=WINDOW_CENTRE)


def response(gray: Tensor) -> Tensor:
    """The response of (B, H, W) images, of the same shape. The edge pixels are repeated."""
    return inner_response(F.pad(gray, (RADIUS,) * 4, mode="replicate"))


def maxima(response: Tensor, radius: int = 2, floor: float = 0.0, border: int = 0) -> Tensor:
    """True where a (B, H, W) response is above `floor` and the largest within `radius`.

    Of equal neighbours the first in reading order wins, so a plateau gives one maximum. None
    is nearer to the edge than `border`.
    """
    height, width = response.shape[-2:]
    padded = F.pad(response, (radius,) * 4, value=0.0)
    run = running_max(padded, radius, -1)
    left, right = run[..., :width], run[..., radius + 1 :]
    rows = torch.maximum(torch.maximum(left, right), padded[..., radius:-radius])
    run = running_max(rows, radius, -2)
    earlier = torch.maximum(run[..., :height, :], left[..., radius:-radius, :])
    later = torch.maximum(run[..., radius + 1 :, :], right[..., radius:-radius, :])
    floor_x, floor_y = (_floor(size, floor, border, response) for size in (width, height))
    earlier = earlier.clamp_min_(floor_x).clamp_min_(floor_y[:, None])
    return (response > earlier) & (response >= later)


def _floor(size: int, floor: float, border: int, like: Tensor) -> Tensor:
    """What a maximum must exceed, along one axis."""
    place = torch.arange(size, device=like.device)
    inside = (place >= border) & (place < size - border)
    return torch.where(inside, max(floor, ROUNDING_FLOOR), math.inf).to(like.dtype)


def running_max(x: Tensor, length: int, dim: int) -> Tensor:
    """The largest of each `length` neighbours along `dim`, unpadded."""
    covered = 1
    while covered < length:
        step = min(covered, length - covered)
        size = x.shape[dim] - step
        x = torch.maximum(x.narrow(dim, 0, size), x.narrow(dim, step, size))
        covered += step
    return x


def newton_step(around: Tensor) -> tuple[Tensor, Tensor]:
    """The sub-pixel step (Eq. 12) from (..., 3, 3) responses: (..., 2) as (x, y), and (...) usable.

    The step is zero and unusable where the Hessian is singular or a component reaches 0.5 px.
    """
    scaled, determinant = _newton_fraction(around)
    small = 2 * scaled.abs() < determinant.abs()
    usable = small[0] & small[1]
    return torch.where(usable, scaled / determinant, 0.0).movedim(0, -1), usable


def clamped_step(around: Tensor) -> Tensor:
    """The same step, clamped to 0.5 px instead of dropped, so a corner can lie between pixels."""
    scaled, determinant = _newton_fraction(around)
    return torch.where(determinant > 0, scaled / determinant, 0.0).clamp(-0.5, 0.5).movedim(0, -1)


def _newton_fraction(around: Tensor) -> tuple[Tensor, Tensor]:
    """Newton's step as (2, ...) numerators over the Hessian's (...) determinant."""
    s = around.flatten(-2).unbind(-1)
    dx, dy = (s[5] - s[3]).mul_(0.5), (s[7] - s[1]).mul_(0.5)
    dxx, dyy = (s[5] - s[4]).add_(s[3] - s[4]), (s[7] - s[4]).add_(s[1] - s[4])
    dxy = (s[8] - s[6]).sub_(s[2] - s[0]).mul_(0.25)
    return torch.stack([dxy * dy - dyy * dx, dxy * dx - dxx * dy]), dxx * dyy - dxy * dxy
