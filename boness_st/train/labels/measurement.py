"""Detect a keypoint again in each of its warped patches (Eq. 13)."""

from importlib.util import find_spec

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._support.ops import on_host
from ...detect.method import corners
from .views import FAILURE, PATCH, Homographies


def warp_patches(gray: Tensor, keypoints: Tensor, views: Homographies) -> Tensor:
    """An (H, W) image around (N, 2) keypoints, in every view: (N, V, 13, 13)."""
    offsets, fraction = views.lattice()
    height, width = gray.shape
    to_unit = gray.new_tensor([2 / max(width - 1, 1), 2 / max(height - 1, 1)])
    grid = (keypoints * to_unit - 1)[:, None] + (offsets * to_unit).reshape(1, -1, 2)
    # Clamping repeats the edge pixels, as the padding mode that MPS lacks would.
    lattice = F.grid_sample(gray[None, None], grid[None].clamp_(-1, 1), align_corners=True)
    lattice = lattice.view(len(keypoints), len(views), PATCH, PATCH + 1)
    return torch.lerp(lattice[..., :-1], lattice[..., 1:], fraction[:, None, None])


def measure_patches(patches: Tensor, *, subpixel: bool, failure: bool) -> tuple[Tensor, Tensor]:
    """(..., 13, 13) to (..., 2) measurements from the centre, and (...) whether they succeeded.

    With `failure`, only a true 5x5 maximum with a usable Newton step counts. Without, the largest
    response of the central 5x5 is taken whatever it is.
    """
    response = corners.inner_response(patches)
    searched = response[..., 2:-2, 2:-2]
    if failure:
        largest = response.unfold(-1, 5, 1).amax(-1).unfold(-2, 5, 1).amax(-1)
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
    if on_host(gray) and has_kernel():
        from .kernel import measure_compiled

        return measure_compiled(gray, keypoints, views, subpixel=subpixel, failure=failure)
    chunk = 2**12 if gray.is_cpu else 2**17
    parts = [
        measure_patches(warp_patches(gray, part, views), subpixel=subpixel, failure=failure)
        for part in keypoints.split(max(1, chunk // len(views)))
    ]
    return torch.cat([part[0] for part in parts]), torch.cat([part[1] for part in parts])


def has_kernel() -> bool:
    """Whether Numba, from the extra `train`, is there to compile the fast CPU path."""
    return find_spec("numba") is not None
