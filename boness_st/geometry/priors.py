"""What is known of two cameras before their images are matched.

A camera has four parameters: the logarithm of its focal length, its lens, and its principal point.
They are in *unit coordinates*, in which an image's corners lie at 1 from its centre. Two cameras
are stored as their mean and half their difference, since two images often share one camera.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from .projective import Size

FOCAL, LENS = 0, 1
"""Places among the four parameters."""
TO_EACH = np.kron([[1, -1], [1, 1]], np.eye(4))
"""(8, 8): from the mean and half the difference, to the first and the second camera."""

USUAL_FOCAL = 1.6
"""A lens of 35 mm on a full frame."""
USUAL = np.array([0.4, 0.01, 0.02, 0.02])
"""The widths of the priors on the mean of two unknown cameras."""
UNLIKE = np.array([0.3, 0.01, 0.02, 0.02])
ALIKE = np.array([0.003, 0.001, 0.002, 0.002])
"""The widths on half the difference: of any two images, and of two that have one size."""
ZOOM_COST = 3
"""What it costs that two images of one size differ in focal length, as a negative log prior."""
DOF = 2
"""The degrees of freedom of Student's t."""
EXIF_FOCAL = 0.02
"""EXIF rounds a focal length to whole millimetres, and knows nothing of focusing."""
FIXED = 1e-6


@dataclass(frozen=True, eq=False)
class Prior:
    mean: ndarray  # (8,)
    widths: ndarray  # (8,) scales of Student's t
    centres: ndarray  # (2, 2): the origins of the unit coordinates, in the images
    radii: ndarray  # (2,) their units, in the images' pixels
    pixels: ndarray  # (2,) their units, in the pixels in which errors are measured
    squaring: ndarray  # (2, 3, 3) undoes a given camera's aspect ratio and skew

    @classmethod
    def unknown(cls, sizes: Sequence[Size], pixel_sides: Sequence[float]) -> "Prior":
        """Usual cameras for images of these sizes. Errors count in pixels of these sides."""
        radii = np.linalg.norm(sizes, axis=1) / 2
        mean = np.zeros(8)
        mean[FOCAL] = np.log(USUAL_FOCAL)
        difference = ALIKE if sorted(sizes[0]) == sorted(sizes[1]) else UNLIKE
        widths, centres = np.concatenate([USUAL, difference]), (np.array(sizes) - 1) / 2
        return cls(mean, widths, centres, radii, radii / pixel_sides, np.array([np.eye(3)] * 2))

    def with_focal_lengths(self, focal_lengths: ndarray) -> "Prior":
        """Given both focal lengths in pixels, as EXIF tells them."""
        first, second = np.log(np.divide(focal_lengths, self.radii))
        mean, widths = self.mean.copy(), self.widths.copy()
        mean[FOCAL::4] = (first + second) / 2, (second - first) / 2
        widths[FOCAL::4] = EXIF_FOCAL, ALIKE[FOCAL] if np.isclose(first, second) else EXIF_FOCAL
        return replace(self, mean=mean, widths=widths)

    def with_intrinsics(self, intrinsics: ndarray) -> "Prior":
        """Given (2, 3, 3) camera matrices. Only the lenses stay free."""
        focal_lengths = intrinsics[:, 0, 0]
        shapes = self.squaring.copy()
        shapes[:, :2, :2] = intrinsics[:, :2, :2] / focal_lengths[:, None, None]
        widths = np.full(8, FIXED)
        widths[LENS::4] = self.widths[LENS::4]
        known = self.with_focal_lengths(focal_lengths)
        centres = intrinsics[:, :2, 2]
        return replace(known, widths=widths, centres=centres, squaring=np.linalg.inv(shapes))

    def without_lenses(self) -> "Prior":
        """For points that have no distortion."""
        widths = self.widths.copy()
        widths[LENS::4] = FIXED
        return replace(self, widths=widths)

    @property
    def knows_focal_lengths(self) -> bool:
        return bool(self.widths[FOCAL] <= EXIF_FOCAL)

    @property
    def has_free_lenses(self) -> bool:
        return bool(self.widths[LENS] > FIXED)

    def surprise(self, cameras: ndarray) -> float:
        """The negative log prior; 0 for the most usual cameras."""
        return self._component(cameras)[0]

    def precisions(self, cameras: ndarray) -> ndarray:
        """(8,) how strongly each parameter is pulled to its mean, in reweighted least squares."""
        widths = self._component(cameras)[1]
        return np.asarray((DOF + 1) / (DOF * widths**2 + (cameras - self.mean) ** 2))

    def _component(self, cameras: ndarray) -> tuple[float, ndarray]:
        """The surprise and the widths of the likelier case: one focal length, or a zoom."""

        def surprise(widths: ndarray) -> float:
            deviates = (cameras - self.mean) / widths
            return float((DOF + 1) / 2 * np.log1p(deviates**2 / DOF).sum())

        usual = surprise(self.widths)
        if usual < ZOOM_COST or self.knows_focal_lengths:
            return usual, self.widths
        zoomed = np.where(np.arange(8) == 4 + FOCAL, UNLIKE[FOCAL], self.widths)
        return min((usual, self.widths), (surprise(zoomed) + ZOOM_COST, zoomed), key=lambda x: x[0])

    def to_unit(self, points: ndarray) -> ndarray:
        """(2, M, 2) points in the images, as (2, 2, M) in unit coordinates."""
        unit = (points - self.centres[:, None]) / self.radii[:, None, None]
        return np.ascontiguousarray(unit.swapaxes(1, 2))

    def to_images(self, points: ndarray) -> ndarray:
        """The inverse of `to_unit`."""
        return np.asarray(points.swapaxes(1, 2) * self.radii[:, None, None] + self.centres[:, None])

    def undistort(self, image: int, points: ndarray, lens: float) -> ndarray:
        """(M, 2) points of image 0 or 1, without the distortion of this division coefficient."""
        offsets = points - self.centres[image]
        squared_radii = (offsets**2).sum(1, keepdims=True) / self.radii[image] ** 2
        return np.asarray(self.centres[image] + offsets / (1 + lens * squared_radii))

    def inverses(self, cameras: ndarray) -> ndarray:
        """(..., 2, 3, 3) maps from unit to camera coordinates, of (..., 8) parameters."""
        each = (cameras @ TO_EACH.T).reshape(*cameras.shape[:-1], 2, 4)
        scales = np.exp(-each[..., FOCAL])
        inverses = np.zeros((*scales.shape, 3, 3))
        inverses[..., 0, 0] = inverses[..., 1, 1] = scales
        inverses[..., :2, 2] = -each[..., 2:] * scales[..., None]
        inverses[..., 2, 2] = 1
        return np.asarray(self.squaring @ inverses)

    def intrinsics(self, cameras: ndarray) -> ndarray:
        """(..., 2, 3, 3) camera matrices in the images' pixels, of (..., 8) parameters."""
        from_unit = np.array([np.diag([radius, radius, 1]) for radius in self.radii])
        from_unit[:, :2, 2] = self.centres
        return np.asarray(from_unit @ np.linalg.inv(self.inverses(cameras)))

    def focal(self, cameras: ndarray) -> float:
        """The mean focal length, in the pixels in which errors are measured."""
        return float(np.exp(cameras[FOCAL]) * self.pixels.mean())
