"""`match`: two photographs, or their features, to a geometry."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from .._support.options import check_names, field_names
from ..detect.detection import Detection
from ..detect.options import Options
from ..features import Extractor
from ..geometry.cameras import Calibration, Distortion, Intrinsics
from ..geometry.estimators import Model
from ..image import ImageLike, ImageOptions, Raster, load_image
from ..image.batches import Masks
from .images import view_images
from .inputs import are_features, as_view, checked_matches, with_pixels
from .options import ALL_OFF, MatchOptions
from .pair import ViewPair
from .pipeline import run_pipeline
from .result import TwoViewGeometry, to_geometry
from .view import View

Features = Mapping[str, Any] | tuple[Detection, Tensor]

OPTIONS = [*field_names(MatchOptions), "top_k", "device", *field_names(Options)]
MISPLACED_OPTIONS = dict.fromkeys(
    ("weights", "descriptor", "descriptor_weights"),
    "choose the features with extractor=, as in extractor=Extractor('compact', weights='default')",
)


def match(
    features0: Features | ImageLike | Raster,
    features1: Features | ImageLike | Raster,
    model: Model = "fundamental",
    *,
    intrinsics: Intrinsics | None = None,
    distortion: Distortion | None = None,
    fisheye: bool | tuple[bool, bool] = False,
    mask: Masks = None,
    matches: Tensor | ArrayLike | None = None,
    images: tuple[ImageLike | Raster, ImageLike | Raster] | None = None,
    extractor: Extractor | None = None,
    **options: Any,
) -> TwoViewGeometry:
    """The geometry of two images, or of two results of `extract` or `detect_and_describe`.

    `intrinsics`, `distortion`, `fisheye` and `mask` are each one for both images, or a pair.

    Args:
        intrinsics: the 3x3 camera matrix, in pixels. Without it, EXIF may give the focal lengths.
        distortion: OpenCV's coefficients; with `fisheye`, those of `cv2.fisheye`. The points stay
            in the images as given, and the matrix relates the undistorted points.
        mask: for two images. Zero excludes.
        matches: for features, (M, 2) indices from any matcher, in place of nearest neighbours.
        images: those that the features are from. With them, matches are also aligned.
        extractor: for two images, in place of `invariant` and, in doubt, `compact`.
        options: any other field of `MatchOptions`; for two images also `device`, and the options
            of `detect`, such as `top_k` and `max_size`.
    """
    check_names("match()", options, OPTIONS, MISPLACED_OPTIONS)
    stages = {name: options.pop(name) for name in field_names(MatchOptions) if name in options}
    chosen = MatchOptions(model=model, **stages)
    calibration = Calibration(intrinsics, distortion, fisheye)
    if not are_features(features0) and not are_features(features1):
        for name, value in (("images", images), ("matches", matches)):
            if value is not None:
                raise TypeError(f"{name}= goes with features, as in match(f0, f1, {name}=...)")
        views, retry = view_images(
            (features0, features1), mask, extractor, chosen.search, **options
        )
        return to_geometry(*run_pipeline(ViewPair.of(*views, chosen, calibration), retry=retry))

    unusable = [n for n, v in (("extractor", extractor), ("mask", mask)) if v is not None]
    impossible = ("search", "align") if images is None else ("search",)
    unusable += [name for name in impossible if stages.get(name)]
    unusable += [name for name in options if not (images and hasattr(ImageOptions, name))]
    if unusable:
        raise TypeError(f"match on features has no option {unusable[0]}: it may need the images")
    if matches is not None and "ratio" in stages:
        raise TypeError("ratio is for nearest neighbours, which matches= replaces: give one")
    described = matches is None or bool(chosen.guided)
    first, second = (as_view(x, needs_descriptors=described) for x in (features0, features1))
    if images is not None:
        if not isinstance(images, tuple | list) or len(images) != 2:
            raise TypeError("images must be the two that the features are from: images=(a, b)")
        rasters = (load_image(image, ImageOptions(**options)) for image in images)
        first, second = map(with_pixels, (first, second), rasters)
    indices = None if matches is None else checked_matches(matches, first, second)
    pair = ViewPair.of(first, second, chosen, calibration)
    return to_geometry(*run_pipeline(pair, indices))


def estimate(
    points0: ArrayLike,
    points1: ArrayLike,
    options: MatchOptions | Model,
    intrinsics: Intrinsics | None = None,
) -> TwoViewGeometry:
    """One RANSAC fit to (M, 2) corresponding points, without `match`'s other stages.

    `options` may also be just the model's name.
    """
    options = options if isinstance(options, MatchOptions) else MatchOptions(model=options)
    first, second = (np.asarray(points, np.float64) for points in (points0, points1))
    if first.shape != second.shape or first.shape[1:] != (2,):
        raise ValueError(f"points must both be (M, 2), not {first.shape} and {second.shape}")
    if not (np.isfinite(first).all() and np.isfinite(second).all()):
        raise ValueError("the points hold NaN or infinity: leave those rows out")
    calibration = Calibration(intrinsics if options.model == "essential" else None)
    pair = ViewPair.of(View(first), View(second), replace(options, **ALL_OFF), calibration)
    indices = np.arange(len(first)).repeat(2).reshape(-1, 2)
    return to_geometry(*run_pipeline(pair, indices))
