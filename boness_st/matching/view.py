"""An image's features, as the stages of matching see them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
import torch.nn.functional as F
from numpy import ndarray
from torch import Tensor

from .._support.devices import send
from ..geometry.cameras import Lens
from ..geometry.projective import Size

Gray = Callable[[], ndarray]
"""Gives the blurred grey image that alignment reads. Many pairs never ask for it."""


@dataclass(frozen=True, eq=False)
class View:
    """Matching is done in the working copy's coordinates, and models are fitted in the image's."""

    keypoints: ndarray  # (N, 2) in the working copy, best first
    descriptors: Tensor | None = None  # (N, D); matches that are given need none
    size: Size | None = None  # the image's, if it is known
    gray: Gray | None = None  # the working copy's pixels, if there are any
    to_image: ndarray = field(default_factory=lambda: np.eye(3))  # from the working copy
    mask: ndarray | None = None  # (H, W) booleans over the image; False excludes
    lens: Lens | None = None
    focal_length: float | None = None  # by EXIF, over the image's diagonal
    full_size: Gray | None = None  # the image's own pixels, unless the user has limited the size
    angles: ndarray | None = None  # (N,) in radians, if the keypoints are oriented

    @cached_property
    def pixel(self) -> float:
        """The side of the working copy's pixels, in pixels of the image."""
        return math.sqrt(abs(np.linalg.det(self.to_image)))

    @property
    def extent(self) -> Size:
        """The image's size; without one, as far as the keypoints reach."""
        return self.size or tuple(np.abs(self.in_image(self.keypoints)).max(0, initial=self.pixel))

    @property
    def described(self) -> Tensor:
        assert self.descriptors is not None
        return self.descriptors

    @cached_property
    def unit_descriptors(self) -> Tensor:
        return F.normalize(self.described.detach().float())

    def subset(self, rows: ndarray) -> "View":
        """A view with only the keypoints of `rows`."""
        chosen = send(torch.from_numpy(rows), self.described.device)
        descriptors = self.described.index_select(0, chosen)
        angles = None if self.angles is None else self.angles[rows]
        return replace(self, keypoints=self.keypoints[rows], descriptors=descriptors, angles=angles)

    def with_lens(self, lens: Lens | None) -> "View":
        return self if lens is self.lens else replace(self, lens=lens)

    def in_image(self, points: ndarray) -> ndarray:
        """(M, 2) points of the working copy, in the image as it was given."""
        return np.asarray(points @ self.to_image[:2, :2].T + self.to_image[:2, 2])

    def undistorted(self, points: ndarray) -> ndarray:
        """Points of the working copy in the image, without the distortion that the user gave."""
        return self.lens.undistort(self.in_image(points)) if self.lens else self.in_image(points)

    def allows(self, points: ndarray) -> ndarray:
        """(M,) whether points of the working copy lie on the mask, and within the lens's range."""
        allowed = np.isfinite(points).all(1)
        points = np.where(allowed[:, None], points, 0)
        if self.mask is not None:
            last = np.subtract(self.mask.shape[::-1], 1)
            x, y = np.rint(self.in_image(points)).clip(0, last).astype(int).T
            allowed &= self.mask[y, x]
        if self.lens:
            allowed &= np.isfinite(self.undistorted(points)[:, 0])
        return np.asarray(allowed)


def cosines(first: View, second: View, indices: ndarray) -> ndarray:
    """(M,) similarities of the descriptors that (M, 2) matches join."""
    rows, columns = send(torch.from_numpy(indices.T), first.described.device)
    joined = first.unit_descriptors[rows] * second.unit_descriptors[columns]
    return joined.sum(1).cpu().numpy()
