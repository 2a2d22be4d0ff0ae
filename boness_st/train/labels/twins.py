"""A point's twin: the nearest keypoint in the other view of a pair."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._support import ops

EDGE = 6
"""Points nearer than this to the edge of either view are left out."""
BUDGET = 0.18
"""The share of the corners that a detection keeps: about 2,048 of a megapixel's."""
RIVAL_DISTANCE = 4
"""A keypoint further than this from the twin would be a wrong match."""


class Detected(NamedTuple):
    """One view's N candidates, as the network has placed and ranked them."""

    points: Tensor  # (N, 2)
    in_other: Tensor  # (N, 2) the same points in the other view
    logits: Tensor  # (N,)
    survives: Tensor  # (N,) whether it passes NMS
    descriptors: Tensor | None  # (N, D)

    def in_both(self, side: int) -> Tensor:
        """(N,) whether both views show the point."""
        both = torch.cat([self.points, self.in_other], 1)
        return ((both > EDGE) & (both < side - 1 - EDGE)).all(1)

    def among_best(self, count: int, side: int) -> Tensor:
        """(N,) whether it ranks with the best `count` keypoints that both views show."""
        logits = self.logits[self.survives & self.in_both(side)]
        return self.logits >= (logits.topk(min(count, len(logits)))[0][-1] if len(logits) else 0)


class Twins(NamedTuple):
    """The M points of a view that the other one shows too."""

    rows: Tensor  # (M,) in their view
    twins: Tensor  # (M,) in the other
    selected: Tensor  # (M,) whether the point is among its view's best
    twin_selected: Tensor
    margins: Tensor | None  # (M,) the cosine to the twin, less that to the best rival


@torch.no_grad()
def find_twins(first: Detected, second: Detected, side: int) -> tuple[Twins, Twins]:
    """Find the twins of each view's points, by their distances in the second view."""
    views, positions = (first, second), (first.in_other, second.points)
    count = int(BUDGET * max(int(view.in_both(side).sum()) for view in views)) + 1
    selected = [view.among_best(count, side) for view in views]

    def from_view(here: int, there: int) -> Twins:
        rows = views[here].in_both(side).nonzero()[:, 0]
        keypoints = views[there].survives.nonzero()[:, 0]
        distances = ops.squared_distances(positions[here][rows], positions[there][keypoints])
        nearest = ops.argmax(distances.neg_())
        margins = _margins(views[here], views[there], rows, keypoints, nearest)
        twins = keypoints[nearest]
        return Twins(rows, twins, selected[here][rows], selected[there][twins], margins)

    return from_view(0, 1), from_view(1, 0)


def _margins(
    view: Detected, other: Detected, rows: Tensor, keypoints: Tensor, nearest: Tensor
) -> Tensor | None:
    if view.descriptors is None or other.descriptors is None:
        return None
    cosines = view.descriptors[rows] @ other.descriptors[keypoints].T
    points = other.points[keypoints]
    is_rival = ops.squared_distances(points[nearest], points) > RIVAL_DISTANCE**2
    return cosines.gather(1, nearest[:, None])[:, 0] - torch.where(is_rival, cosines, -1).amax(1)
