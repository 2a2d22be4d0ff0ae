"""The matches between two views, with what the stages find out about each."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from numpy import ndarray

from ..geometry.projective import coverage, transfer
from .pair import ViewPair

MIN_SUPPORT = 3
"""A match is locally consistent if this many neighbours agree with its affine map."""
STRONG_SUPPORT = 5
"""Only matches with this support count in geometric verification."""
KEYPOINT_DEVIATION = 0.6
"""The standard deviation of a match that is not aligned, in pixels."""


@dataclass(frozen=True, eq=False)
class Matches:
    """M matches between two views. Points are in the working copies."""

    pair: ViewPair
    indices: ndarray  # (M, 2) into the views' keypoints; -1 for a match that only serves the fit
    points0: ndarray  # (M, 2)
    points1: ndarray
    covariances: ndarray  # (M, 2, 2) of `points1`
    affines: ndarray  # (M, 2, 2) local maps, from offsets in the first view to the second
    support: ndarray  # (M,) how many neighbouring matches agree with that map
    aligned: ndarray  # (M,) bool: the patches agree
    overlay: ndarray  # (M,) bool: on a date stamp or the like
    guided: ndarray  # (M,) bool: an earlier model chose it

    @classmethod
    def of(cls, pair: ViewPair, indices: ndarray) -> "Matches":
        """Matches between keypoints, before any stage. Those off a mask or a lens are left out."""
        points0, points1 = pair.first.keypoints[indices[:, 0]], pair.second.keypoints[indices[:, 1]]
        allowed = pair.first.allows(points0) & pair.second.allows(points1)
        count = allowed.sum()
        return cls(
            pair,
            indices[allowed],
            points0[allowed],
            points1[allowed],
            covariances=np.tile(KEYPOINT_DEVIATION**2 * np.eye(2), (count, 1, 1)),
            affines=np.zeros((count, 2, 2), np.float32),
            support=np.zeros(count, int),
            aligned=np.zeros(count, bool),
            overlay=np.zeros(count, bool),
            guided=np.zeros(count, bool),
        )

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, which: ndarray) -> "Matches":
        rows = np.flatnonzero(which) if which.dtype == bool else which
        return Matches(self.pair, *(column.take(rows, 0) for column in self._columns()))

    def __add__(self, more: "Matches") -> "Matches":
        both = zip(self._columns(), more._columns(), strict=True)
        return Matches(self.pair, *map(np.concatenate, both))

    def _columns(self) -> list[ndarray]:
        return [getattr(self, column.name) for column in fields(self)[1:]]

    def carried_to(self, pair: ViewPair) -> "Matches":
        """The matches in other views of their images, where they belong to no keypoint."""
        to0 = np.linalg.solve(pair.first.to_image, self.pair.first.to_image)
        to1 = np.linalg.solve(pair.second.to_image, self.pair.second.to_image)
        linear0, linear1 = to0[:2, :2], to1[:2, :2]
        return replace(
            self,
            pair=pair,
            indices=np.full_like(self.indices, -1),
            points0=transfer(to0, self.points0),
            points1=transfer(to1, self.points1),
            covariances=linear1 @ self.covariances @ linear1.T,
            affines=(linear1 @ self.affines @ np.linalg.inv(linear0)).astype(np.float32),
        )

    def unmatched(self, image: int) -> ndarray:
        """The indices of the keypoints of view 0 or 1 that are allowed, and in no match."""
        view = self.pair.views[image]
        free = np.append(view.allows(view.keypoints), False)  # the last is for -1
        free[self.indices[:, image]] = False
        return np.flatnonzero(free)

    @cached_property
    def model_points(self) -> ndarray:
        """(2, M, 2): both points of each match in the images, without a lens that was given."""
        first, second = self.pair.views
        return np.stack([first.undistorted(self.points0), second.undistorted(self.points1)])

    @cached_property
    def model_covariances(self) -> ndarray:
        """(M, 2, 2): those of the second `model_points`."""
        view = self.pair.second
        jacobians = view.to_image[:2, :2]
        if view.lens:
            steps = [view.undistorted(self.points1 + step) for step in np.eye(2)]
            slopes = np.stack(steps, 2) - self.model_points[1][..., None]
            jacobians = np.where(np.isfinite(slopes).all((1, 2), keepdims=True), slopes, jacobians)
        return np.asarray(jacobians @ self.covariances @ jacobians.swapaxes(-1, -2))

    @property
    def consistent(self) -> ndarray:
        return self.support >= MIN_SUPPORT

    @property
    def strongly_consistent(self) -> ndarray:
        return self.support >= STRONG_SUPPORT

    def coverage(self, which: ndarray | bool = True) -> int:
        """The number of cells that these matches cover, as far as they are strongly consistent."""
        counted = which & self.strongly_consistent
        return coverage(self.points0[counted], self.points1[counted])

    @property
    def beat_chance(self) -> bool:
        return self.coverage() >= self.pair.min_coverage

    def spread_out(self, which: ndarray, count: int) -> ndarray:
        """A mask of up to `count` of these matches: the best keypoints of each cell, in turn."""
        rows = np.flatnonzero(which)
        if len(rows) <= count:
            return which
        ranks = np.where(self.indices[rows] < 0, 2**30, self.indices[rows]).sum(1, np.int64)
        rows = rows[np.argsort(ranks, kind="stable")]
        points = self.points0[rows]
        side = 1.5 * np.sqrt(np.ptp(points, axis=0).prod() / count) + 1
        cells = np.floor(points / side) @ [1, 2**24]
        order = np.argsort(cells, kind="stable")
        places_in_cell = np.arange(len(rows)) - np.searchsorted(cells[order], cells[order])
        chosen = np.zeros(len(self), bool)
        chosen[rows[order[np.lexsort([order, places_in_cell])[:count]]]] = True
        return chosen
