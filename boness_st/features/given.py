"""Describe keypoints that are given, each at its own scale and angle."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.devices import autocast, memory_remedy
from .._support.messages import argument
from ..detect.detector import BoNeSSST, choose_backend, make_request
from ..detect.options import Options
from ..image import Raster
from ..image.pyramid import on_levels
from ..networks.invariant import rotations
from .descriptors import Descriptor


@torch.no_grad()
def describe_given(
    detector: BoNeSSST,
    descriptor: Descriptor[Any],
    raster: Raster,
    options: Options,
    points: Tensor,
    scales: object = None,
    angles: object = None,
) -> tuple[Tensor, Tensor]:
    """The (N,) angles that were used at (N, 2) points, and the (N, D) descriptors.

    Angles that are missing or NaN are found under `oriented`, and else are 0.
    """
    scales = _for_each(points, scales, "scales", 1)
    angles = _for_each(points, angles, "angles", math.nan)
    if not ((points.sum(1) + scales).isfinite() & (scales > 0) & ~angles.isinf()).all():
        raise ValueError("keypoints and their angles must be finite, and their scales positive")
    framed = options.oriented or bool(((scales != 1) | (angles.nan_to_num() != 0)).any())
    if framed and not descriptor.follows_frames:
        raise ValueError("this descriptor cannot follow scales or angles: use invariant or hardnet")

    # The detector's back ends have the compass, and the descriptor that goes with it.
    own = descriptor.for_tiles(detector.network, options) if descriptor.follows_frames else None
    request = make_request(detector, options, descriptor=own)
    with (
        autocast(points.device),
        memory_remedy(f"lower {argument('disk_max_size')} or {argument('top_k')}"),
    ):
        if own or (options.oriented and angles.isnan().any()):
            backend = choose_backend(request)
            angles, described = backend.describe(request, raster, points, scales, angles)
            if described is not None:
                return angles, described
        angles, rows, parts = angles.nan_to_num(), [], []
        for level in on_levels(raster, options.max_size, points, scales):
            frames = [rotations(angles[level.rows]) * level.sizes[:, None, None]] if framed else []
            prepared = descriptor.prepare(level.raster)
            parts.append(descriptor.describe(prepared, level.keypoints, *frames))
            rows.append(level.rows)
    described = torch.empty_like(torch.cat(parts))
    described[torch.cat(rows)] = torch.cat(parts)
    return angles, described


def _for_each(points: Tensor, values: object, name: str, default: float) -> Tensor:
    """A user's (N,) or (1, N) values, beside N points."""
    if values is None:
        return torch.full_like(points[:, 0], default)
    values = values if isinstance(values, Tensor) else torch.from_numpy(np.array(values, float))
    if values.shape not in ((len(points),), (1, len(points))):
        raise ValueError(f"{name} must be ({len(points)},), not {tuple(values.shape)}")
    return values.flatten().float().to(points.device)
