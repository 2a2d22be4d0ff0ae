"""Detect a keypoint again in each of its warped patches (Eq. 13)."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ...detect.method import corners
from .views import FAILURE, PATCH, Homographies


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
