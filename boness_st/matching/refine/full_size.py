"""Large images are matched small. Their inliers are then aligned in the images themselves."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...geometry.projective import transfer
from ...image import Raster
from ..core.alignment import Alignment, align, moved
from ..types import Fit
from ..view import smooth_gray


def align_at_full_size(fit: Fit, images: Sequence[Raster]) -> Fit:
    """Move the inliers that this makes more precise."""
    matches, (first, second) = fit.matches, fit.pair.views
    rows = np.flatnonzero(fit.inliers & matches.aligned & matches.consistent)
    from_image = np.linalg.inv(second.to_image)
    linear = from_image[:2, :2]
    affines = (
        second.to_image[:2, :2] @ matches.affines[rows] @ np.linalg.inv(first.to_image[:2, :2])
    )
    points0, points1 = first.in_image(matches.points0[rows]), second.in_image(matches.points1[rows])
    found = align(smooth_gray(images[0]), smooth_gray(images[1]), points0, points1, affines)
    covariances = linear @ found.covariances @ linear.T
    better = found.aligned & (covariances.trace(0, 1, 2) < matches.covariances[rows].trace(0, 1, 2))
    in_view = Alignment(transfer(from_image, found.points), better, covariances)
    return replace(fit, matches=moved(matches, rows, in_view))
