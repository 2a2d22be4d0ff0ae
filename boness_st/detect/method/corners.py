"""Shi-Tomasi proposes corners: the response, its maxima and the sub-pixel step.

Detection and labels share these definitions. All of it is element-wise arithmetic, which neither
autocast nor TF32 touches, so the results are float32 on every device and in every tile.
"""

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._support import ops
from ..._support.ops import replace
from ...image.raster import to_gray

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


@dataclass(frozen=True)
class Candidates:
    """What a `Network` is given: B images, and M corner pixels in them, in reading order."""

    image: Tensor  # (B, 1 or 3, H, W) in [0, 1]
    gray: Tensor  # (B, H, W)
    response: Tensor  # (B, H, W)
    batch: Tensor  # (M,) which image
    y: Tensor  # (M,)
    x: Tensor  # (M,)
    valid: Tensor  # (M,) False in an empty slot

    def __getitem__(self, which: Tensor | slice) -> "Candidates":
        batch, y, x, valid = self.batch[which], self.y[which], self.x[which], self.valid[which]
        return replace(self, batch=batch, y=y, x=x, valid=valid)

    def read(self, features: Tensor, stride: int = 1) -> Tensor:
        """(B, C, H / stride, W / stride) at the candidates: (M, C)."""
        rows = features.permute(0, 2, 3, 1).reshape(-1, features.shape[1])
        return rows.index_select(0, self._cells(features, stride))

    def patches(self, padded: Tensor, size: int) -> Tensor:
        """(M, size, size) around the candidates, from (B, H, W) maps padded by `size // 2`."""
        return ops.windows(padded.reshape(-1), self._cells(padded, 1), size, padded.shape[-1])

    def responses(self) -> Tensor:
        """(M,) Shi-Tomasi responses."""
        return self.response.reshape(-1).index_select(0, self._cells(self.response, 1))

    def steps(self, *, clamp: bool = False) -> Tensor:
        """(M, 2) sub-pixel steps (Eq. 12). One of 0.5 px or more is dropped, or else clamped."""
        around = self.patches(F.pad(self.response, (1,) * 4), 3)
        return clamped_step(around) if clamp else newton_step(around)[0]

    def pixels(self) -> Tensor:
        """(M, 2) as (x, y), in float32."""
        return torch.stack([self.x, self.y], -1).float()

    def _cells(self, maps: Tensor, stride: int) -> Tensor:
        """The candidates' places among all cells of (B, ..., h, w) maps."""
        y, x = (self.y, self.x) if stride == 1 else (self.y // stride, self.x // stride)
        return ops.flat_index(self.batch, y, x, *maps.shape[-2:])


def propose(
    image: Tensor, nms_radius: int = 2, min_response: float = 0.0, within: Tensor | None = None
) -> Candidates:
    """The Shi-Tomasi maxima of (B, 1 or 3, H, W) float32 images, at least 2 px from the edge.

    Every image gets the same number of slots. Where counting the maxima would need a host
    synchronisation, that is one for every 5x5 pixels: twice what a photograph needs.

    Args:
        within: (H, W) booleans; no candidate lies outside them.
    """
    gray = to_gray(image)
    strength = response(gray)
    batches, height, width = strength.shape
    peaks = maxima(strength, nms_radius, min_response, border=RADIUS)
    peaks = peaks if within is None else peaks & within
    cell = 3 if nms_radius == 1 else max(5, nms_radius + 1)
    slots = (height // cell + 1) * (width // cell + 1)
    index, valid = ops.peak_slots(peaks.flatten(1), strength.flatten(1), slots)
    batch = torch.arange(batches, device=image.device)[:, None].expand_as(index).flatten()
    y = index.flatten() // width
    return Candidates(image, gray, strength, batch, y, index.flatten() - y * width, valid.flatten())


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
    """The sub-pixel step, clamped to 0.5 px and never dropped, so it can end between pixels."""
    scaled, determinant = _newton_fraction(around)
    return torch.where(determinant > 0, scaled / determinant, 0.0).clamp(-0.5, 0.5).movedim(0, -1)


def _newton_fraction(around: Tensor) -> tuple[Tensor, Tensor]:
    """Newton's step as (2, ...) numerators over the Hessian's (...) determinant."""
    s = around.flatten(-2).unbind(-1)
    dx, dy = (s[5] - s[3]).mul_(0.5), (s[7] - s[1]).mul_(0.5)
    dxx, dyy = (s[5] - s[4]).add_(s[3] - s[4]), (s[7] - s[4]).add_(s[1] - s[4])
    dxy = (s[8] - s[6]).sub_(s[2] - s[0]).mul_(0.25)
    return torch.stack([dxy * dy - dyy * dx, dxy * dx - dxx * dy]), dxx * dyy - dxy * dxy
