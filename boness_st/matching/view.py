"""Working copies of an image, which may be resized and warped, and their features."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import torch
import torch.nn.functional as F
from numpy import ndarray
from torch import Tensor

from .._support.devices import send
from ..geometry.cameras import Lens
from ..geometry.degeneracy import Size
from ..geometry.projective import resizing, rotation_2d
from ..image import Raster

BLUR = 0.6

Extract = Callable[..., tuple[Tensor | ndarray, Tensor]]
"""A function from a `Raster` and `detect`'s options to keypoints and descriptors."""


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
        return self.size or tuple(np.abs(self.in_image(self.keypoints)).max(0, initial=self.pixel))

    @property
    def described(self) -> Tensor:
        assert self.descriptors is not None
        return self.descriptors

    @cached_property
    def unit_descriptors(self) -> Tensor:
        return F.normalize(self.described.detach().float())

    @cached_property
    def gray(self) -> Tensor:
        """The blurred grey image that alignment reads."""
        assert self.raster
        return smooth_gray(self.raster)

    def subset(self, rows: ndarray) -> "View":
        """A view with only the keypoints of `rows`."""
        chosen = send(torch.from_numpy(rows), self.described.device)
        descriptors = self.described.index_select(0, chosen)
        return replace(self, keypoints=self.keypoints[rows], descriptors=descriptors)

    def with_lens(self, lens: Lens | None) -> "View":
        return self if lens is self.lens else replace(self, lens=lens)

    def in_image(self, points: ndarray) -> ndarray:
        """(M, 2) points of the working copy, in the image as it was given."""
        return np.asarray(points @ self.to_image[:2, :2].T + self.to_image[:2, 2])

    def undistorted(self, points: ndarray) -> ndarray:
        """Points in the image, without lens distortion: the coordinates that a model relates."""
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


@dataclass(frozen=True, eq=False)
class WorkingCopy:
    """An image as the user gave it, or a copy that knows its map to that `original`."""

    raster: Raster
    mask: ndarray | None = None  # (H, W) booleans; False excludes
    min_distance: float = 0.0  # between keypoints, in pixels of `raster`
    to_image: ndarray = field(default_factory=lambda: np.eye(3))
    original: "WorkingCopy | None" = None

    @property
    def side(self) -> int:
        return max(self.raster.size)

    def view(self, extract: Extract, **options: object) -> View:
        """Extract its features."""
        options |= {} if self.mask is None else {"mask": self.mask}
        options |= {"min_distance": self.min_distance} if self.min_distance else {}
        points, descriptors = extract(self.raster, **options)
        points = np.asarray(points.cpu() if isinstance(points, Tensor) else points, float)
        image = self.original or self
        return View(points, descriptors, image.raster.size, self.raster, self.to_image, image.mask)

    def resized(self, side: int) -> "WorkingCopy":
        """A copy whose longer side is `side`."""
        import cv2

        old = self.raster
        if side == max(old.size):
            return self
        new = old.shrunk(side)
        if side > max(old.size):
            size = [round(side / max(old.size) * length) for length in old.size]
            pixels = cv2.resize(_pixels(old), size, interpolation=cv2.INTER_CUBIC)
            new = Raster(np.atleast_3d(pixels), 0, 1)

        def spread(marked: ndarray) -> ndarray:
            return cv2.resize(marked * np.uint8(255), new.size, interpolation=cv2.INTER_AREA) > 0

        return WorkingCopy(
            new if old.missing is None else replace(new, missing=spread(old.missing)),
            None if self.mask is None else ~spread(~self.mask),
            self.min_distance * side / self.side,
            self.to_image @ resizing(new.size, old.size),
            self.original or self,
        )

    def shrunk(self, side: int) -> "WorkingCopy":
        """A copy whose longer side is at most `side`."""
        return self.resized(min(self.side, side))

    def rotated(self, angle: float) -> "WorkingCopy":
        """A copy that is rotated clockwise by `angle` degrees."""
        return self.warped(rotation_2d(math.radians(angle)).round(12)) if angle % 360 else self

    def warped(self, linear: ndarray) -> "WorkingCopy":
        """A copy under a 2x2 map, on a canvas that holds all of it. The rest is nodata."""
        import cv2

        old, span = self.raster, np.subtract(self.raster.size, 1)
        canvas = np.ceil(np.abs(linear) @ span)
        warp = np.vstack([np.column_stack([linear, (canvas - linear @ span) / 2]), [0, 0, 1]])
        size = (canvas + 1).astype(int).tolist()
        apply = partial(cv2.warpAffine, M=warp[:2], dsize=size)
        pixels = apply(_pixels(old), flags=cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE)

        def follow(marked: ndarray) -> ndarray:
            return apply(marked.astype(np.uint8), flags=cv2.INTER_NEAREST) > 0

        nodata = ~follow(np.ones(old.size[::-1], bool) if old.missing is None else ~old.missing)
        return WorkingCopy(
            Raster(np.atleast_3d(pixels), 0, 1, missing=nodata if nodata.any() else None),
            None if self.mask is None else follow(self.mask),
            self.min_distance,
            self.to_image @ np.linalg.inv(warp),
            self.original or self,
        )


def _pixels(raster: Raster) -> ndarray:
    return raster.window().permute(1, 2, 0).contiguous().numpy()
