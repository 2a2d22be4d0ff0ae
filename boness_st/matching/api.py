"""`match`: two photographs, or their features, to a geometry."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .._support.devices import Device, choose_device
from .._support.options import check_names, field_names
from ..checkpoints.weights import BUNDLED_DESCRIPTOR, MATCH_WEIGHTS
from ..detect.detection import Detection
from ..detect.options import Options
from ..features import Extractor
from ..geometry.cameras import Calibration, Distortion, Intrinsics, for_each_image
from ..geometry.estimators import Model
from ..image import ImageLike, ImageOptions, Raster, load_image, load_mask
from ..image.batches import Masks, with_margin
from .inputs import are_features, as_view, checked_matches, with_pixels
from .options import ALL_OFF, MatchOptions
from .pipeline import run_pipeline
from .report import TwoViewGeometry, to_geometry
from .search import MAX_WORKING_SIDE, Search
from .types import ViewPair
from .view import View, WorkingCopy

Features = Mapping[str, Any] | tuple[Detection, Tensor]

MAX_UNSHRUNK_SIDE = 2048
"""Without a `max_size`, a larger image is shrunk to the area of a 4:3 one of `MAX_WORKING_SIDE`."""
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
        intrinsics: the 3x3 camera matrix, in pixels. The model `essential` needs it.
        distortion: OpenCV's coefficients; with `fisheye`, those of `cv2.fisheye`. The points stay
            in the images as given, and the matrix relates the undistorted points.
        mask: for two images. Zero excludes.
        matches: for features, (M, 2) indices from any matcher, in place of nearest neighbours.
        images: those that the features are from. With them, matches are also aligned.
        extractor: for two images, in place of `refined` with `compact`.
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
        return _match_images(features0, features1, mask, chosen, calibration, extractor, **options)

    unusable = [n for n, v in (("extractor", extractor), ("mask", mask)) if v is not None]
    impossible = ("search", "align") if images is None else ("search",)
    unusable += [name for name in impossible if stages.get(name)]
    unusable += [name for name in options if not (images and hasattr(ImageOptions, name))]
    if unusable:
        raise TypeError(f"match on features has no option {unusable[0]}: it may need the images")
    if matches is not None and "ratio" in stages:
        raise TypeError("ratio is for nearest neighbours, which matches= replaces: give one")
    described = matches is None or bool(chosen.guided)
    views = [as_view(features, needs_descriptors=described) for features in (features0, features1)]
    if images is not None:
        if not isinstance(images, tuple | list) or len(images) != 2:
            raise TypeError("images must be the two that the features are from: images=(a, b)")
        rasters = (load_image(image, ImageOptions(**options)) for image in images)
        views = list(map(with_pixels, views, rasters))
    indices = None if matches is None else checked_matches(matches, *views)
    pair = ViewPair.of(views[0], views[1], chosen, calibration)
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


def _match_images(
    image0: Any,
    image1: Any,
    masks: Masks,
    options: MatchOptions,
    calibration: Calibration,
    extractor: Extractor | None,
    device: Device = None,
    **detecting: Any,
) -> TwoViewGeometry:
    if extractor is not None and device is not None:
        raise TypeError("an extractor has its own device: give one or the other")
    extractor = extractor or bundled_extractor(choose_device(device))
    top_k = detecting.pop("top_k", extractor.top_k)
    reading = extractor.detector.options_with(**detecting)
    rasters = [load_image(image, reading) for image in (image0, image1)]
    first, second = (
        WorkingCopy(raster, _allowed(raster, mask, reading), reading.min_distance)
        for raster, mask in zip(rasters, for_each_image(masks), strict=True)
    )

    def view(image: WorkingCopy) -> View:
        return image.shrunk(reading.max_size or _working_side(image.raster)).view(extract)

    # The working copies do the shrinking, so that they are aligned at the size of detection. They
    # also carry all that is measured in the images' own pixels.
    detecting |= {"top_k": top_k, "max_size": 2**31, "border": 0, "mask_margin": 0}
    extract = partial(extract_with, extractor, **detecting)
    pair = ViewPair.of(view(first), view(second), options, calibration)
    invariant = partial(extract_with, bundled_extractor(extractor.detector.device, "invariant"))
    search = Search((first, second), extract, invariant, reading.max_size)
    shrunk = not reading.max_size and min(first.side, second.side) > MAX_UNSHRUNK_SIDE
    return to_geometry(*run_pipeline(pair, search=search, full_size=rasters if shrunk else ()))


def _allowed(raster: Raster, mask: ImageLike | None, options: Options) -> np.ndarray | None:
    """(H, W) booleans: the user's mask, less its margin and the border. None allows all."""
    if mask is None and not options.border and not options.mask_margin:
        return None
    allowed = torch.ones(raster.size[::-1], dtype=torch.bool, device="cpu")
    if mask is not None:
        allowed &= load_mask(mask, raster.size, options).cpu()
    if raster.missing is not None:
        allowed &= torch.from_numpy(~raster.missing)
    inner = with_margin(allowed, options.mask_margin).numpy()
    if options.border:
        edge = math.ceil(options.border + 0.5)  # a keypoint is up to half a pixel from its pixel
        inner[:edge] = inner[-edge:] = inner[:, :edge] = inner[:, -edge:] = False
    return inner


def _working_side(raster: Raster) -> int:
    longer, shorter = max(raster.size), min(raster.size)
    if longer <= MAX_UNSHRUNK_SIDE:
        return longer
    return round(MAX_WORKING_SIDE * math.sqrt(max(1, 3 / 4 * longer / shorter)))


@cache
def bundled_extractor(device: torch.device, descriptor: str = BUNDLED_DESCRIPTOR) -> Extractor:
    """One of our descriptors with the weights that it is made for, loaded once for each device."""
    weights = MATCH_WEIGHTS if descriptor == BUNDLED_DESCRIPTOR else "default"
    with torch.inference_mode(False):
        return Extractor(descriptor, device=device, weights=weights)


def extract_with(extractor: Extractor, raster: Raster, **options: Any) -> tuple[Tensor, Tensor]:
    found, descriptors = extractor.detect_and_describe(raster, **options)
    return found.keypoints, descriptors
