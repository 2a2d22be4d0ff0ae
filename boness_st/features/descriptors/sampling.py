"""Read dense maps at keypoints."""

import torch
from torch import Tensor

from ..._support import ops
from ..._support.devices import send
from ...image import Raster


def square(side: int, like: Tensor) -> Tensor:
    """(side, side, 2): the (x, y) of a square's pixels, from (0, 0), in the type of `like`."""
    steps = torch.arange(side, device=like.device).to(like.dtype)
    return torch.stack(torch.meshgrid(steps, steps, indexing="xy"), -1)


def bilinear(maps: Tensor, positions: Tensor, *, whole: bool = False) -> Tensor:
    """Channels-last (1, C, H, W) at (M, 2) positions, clamped to the edge: (M, C)."""
    _, channels, height, width = maps.shape
    table = maps.permute(0, 2, 3, 1).reshape(-1, channels)
    x, y = positions[:, 0].clamp(0, width - 1), positions[:, 1].clamp(0, height - 1)
    first = y.long() * width + x.long()
    if whole:
        return table.index_select(0, first)
    x, y = x - x.floor(), y - y.floor()
    # On the last row or column, the cells beyond have no weight.
    cells = torch.stack([first, first + 1, first + width, first + width + 1], 1)
    weights = torch.stack([(1 - x) * (1 - y), x * (1 - y), (1 - x) * y, x * y], 1)
    return ops.blend_rows(table, cells.clamp_max_(len(table) - 1), weights)


def zoom_to(copy: Raster, image: Raster, device: torch.device) -> Tensor:
    """(2,) the factors in x and y by which a copy of an image is resized."""
    new, old = torch.tensor([copy.size, image.size], dtype=torch.float32, device="cpu")
    return send(new / old, device)
