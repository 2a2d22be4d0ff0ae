"""An image's features, found in a working copy that may be resized and rotated."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
import torch.nn.functional as F
from numpy import ndarray
from torch import Tensor

from .._support.devices import send
from ..geometry.degeneracy import Size
from ..geometry.lenses import Lens
from ..image import Raster

BLUR = 0.6


@dataclass(frozen=True, eq=False)
class View:
    """Matching is done in the working copy's coordinates, and models are fitted in the image's."""

    keypoints: ndarray  # (N, 2) in the working copy
    descriptors: Tensor | None = None  # (N, D); matches that are given need none
    size: Size | None = None  # the image's (width, height), if it is known
    raster: Raster | None = None  # the working copy's pixels, if there are any
    to_image: ndarray = field(default_factory=lambda: np.eye(3))  # from the working copy
    mask: ndarray | None = None  # (H, W) booleans over the image; False excludes
    lens: Lens | None = None

    @property
    def pixel(self) -> float:
        """The side of the working copy's pixels, in pixels of the image."""
        return math.sqrt(abs(np.linalg.det(self.to_image)))

    @property
    def extent(self) -> Size:
        """The image's size; without one, as far as the keypoints reach."""
        width, height = self.size or np.abs(self.in_image(self.keypoints)).max(
            0, initial=self.pixel
        )
        return width, height

    @property
    def described(self) -> Tensor:
        assert self.descriptors is not None
        return self.descriptors

    @cached_property
    def unit_descriptors(self) -> Tensor:
        return F.normalize(self.described.detach().float())

    @cached_property
    def gray(self) -> Tensor:
        """What alignment reads."""
        assert self.raster
        return smooth_gray(self.raster)

    def subset(self, rows: ndarray) -> "View":
        """With only these keypoints."""
        chosen = send(torch.from_numpy(rows), self.described.device)
        descriptors = self.described.index_select(0, chosen)
        return replace(self, keypoints=self.keypoints[rows], descriptors=descriptors)

    def with_lens(self, lens: Lens | None) -> "View":
        return self if lens is self.lens else replace(self, lens=lens)

    def in_image(self, points: ndarray) -> ndarray:
        """(M, 2) points of the working copy, in the image as it was given."""
        return np.asarray(points @ self.to_image[:2, :2].T + self.to_image[:2, 2])

    def undistorted(self, points: ndarray) -> ndarray:
        """`in_image`, without the lens's distortion: the coordinates that a model relates."""
        return self.lens.undistort(self.in_image(points)) if self.lens else self.in_image(points)

    def allows(self, points: ndarray) -> ndarray:
        """(M,) whether points of the working copy lie on the mask, and within the lens's range."""
        allowed = np.isfinite(points).all(1)
        points = np.where(allowed[:, None], points, 0)
        if self.mask is not None:
            x, y = (
                np.rint(self.in_image(points))
                .clip(0, np.subtract(self.mask.shape[::-1], 1))
                .astype(int)
                .T
            )
            allowed &= self.mask[y, x]
        if self.lens:
            allowed &= np.isfinite(self.undistorted(points)[:, 0])
        return np.asarray(allowed)


def smooth_gray(raster: Raster) -> Tensor:
    """(H, W) in [0, 1]."""
    import cv2

    gray = raster.gray()
    return torch.from_numpy(cv2.GaussianBlur(gray, (5, 5), BLUR, gray))


def cosines(first: View, second: View, indices: ndarray) -> ndarray:
    """(M,) similarities of the descriptors that (M, 2) matches join."""
    rows, columns = send(torch.from_numpy(indices.T), first.described.device)
    joined = first.unit_descriptors[rows] * second.unit_descriptors[columns]
    return joined.sum(1).cpu().numpy()
