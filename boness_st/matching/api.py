"""`match`: two photographs, or their features, to a geometry."""

from collections.abc import Mapping
from dataclasses import fields, replace
from functools import cache
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .._support.devices import Device, choose_device
from .._support.ops import as_rows
from .._support.options import check_names, field_names
from ..checkpoints.weights import BUNDLED_DESCRIPTOR, MATCH_WEIGHTS
from ..features import Extractor
from ..geometry.cameras import Intrinsics
from ..geometry.estimators import Model
from ..geometry.result import TwoViewGeometry
from ..image import ImageLike, ImageOptions, Raster, load_image
from ..options import Options
from .correspondences import Correspondences, ViewPair
from .fitting import fit_model
from .options import PLAIN, MatchOptions
from .pipeline import make_pair, match_pair, to_geometry
from .search import KEYPOINTS, match_with_search
from .view import Extract, View, view_of

NORMALISED = 8
"""Keypoints that all lie within this of the origin are camera coordinates, and not pixels."""
OPTIONS = [*field_names(MatchOptions), "top_k", "device", *field_names(Options)]
HINTS = dict.fromkeys(
    ("weights", "descriptor", "descriptor_weights"),
    "choose the features with extractor=, as in extractor=Extractor('compact', weights='default')",
)


def match(
    features0: Mapping[str, Any] | ImageLike | Raster,
    features1: Mapping[str, Any] | ImageLike | Raster,
    model: Model = "fundamental",
    *,
    intrinsics: Intrinsics | None = None,
    images: tuple[ImageLike | Raster, ImageLike | Raster] | None = None,
    extractor: Extractor | None = None,
    **options: Any,
) -> TwoViewGeometry:
    """The geometry of two images, or of two results of `Extractor.extract`.

    Args:
        intrinsics: both 3x3 camera matrices, in pixels. The model `essential` needs them.
        images: those that the features are from. With them, the matches are also aligned.
        extractor: for two images, in place of `refined` with `compact`.
        options: any other field of `MatchOptions`; for two images also `device`, and the options
            of `detect`, such as `top_k` and `max_size`.
    """
    check_names("match()", options, OPTIONS, HINTS)
    matching = {f.name: options.pop(f.name) for f in fields(MatchOptions) if f.name in options}
    chosen = MatchOptions(model=model, **matching)
    if not isinstance(features0, Mapping) and not isinstance(features1, Mapping):
        if images is not None:
            raise TypeError("images= goes with features; two images are enough by themselves")
        return _match_images((features0, features1), chosen, intrinsics, extractor, **options)
    unusable = ["extractor"] * (extractor is not None) + ["search"] * matching.get("search", 0)
    unusable += ["align"] * (matching.get("align", False) and images is None)
    unusable += [name for name in options if not (images and hasattr(ImageOptions, name))]
    if unusable:
        raise TypeError(f"match on features has no option {unusable[0]}: it may need the images")
    views = [_view(features0), _view(features1)]
    if images is not None:
        if not isinstance(images, tuple | list) or len(images) != 2:
            raise TypeError("images must be the two that the features are from: images=(a, b)")
        rasters = (load_image(image, ImageOptions(**options)) for image in images)
        views = list(map(_with_pixels, views, rasters))
    return to_geometry(match_pair(make_pair(views[0], views[1], chosen, intrinsics)))


def estimate(
    points0: ArrayLike,
    points1: ArrayLike,
    options: MatchOptions,
    intrinsics: Intrinsics | None = None,
) -> TwoViewGeometry:
    """One RANSAC fit to (M, 2) corresponding points, without `match`'s other stages."""
    first, second = (np.asarray(points, np.float64) for points in (points0, points1))
    if first.shape != second.shape or first.shape[1:] != (2,):
        raise ValueError(f"points must both be (M, 2), not {first.shape} and {second.shape}")
    views = View(first, torch.empty(0)), View(second, torch.empty(0))
    intrinsics = intrinsics if options.model == "essential" else None
    pair = make_pair(*views, replace(options, **PLAIN), intrinsics)
    indices = np.arange(len(first)).repeat(2).reshape(-1, 2)
    return to_geometry(fit_model(Correspondences.of(pair, indices)))


def _match_images(
    images: tuple[Any, Any],
    options: MatchOptions,
    intrinsics: Intrinsics | None,
    extractor: Extractor | None,
    device: Device = None,
    **detecting: Any,
) -> TwoViewGeometry:
    if extractor is not None and device is not None:
        raise TypeError("an extractor has its own device: give one or the other")
    extractor = extractor or bundled_extractor(choose_device(device))
    top_k = detecting.pop("top_k", extractor.top_k)
    reading = extractor.detector.options_with(**detecting)
    rasters = load_image(images[0], reading), load_image(images[1], reading)
    # The views do the shrinking, so that they are aligned at the size at which they are detected.
    extract = _extract_with(extractor, top_k, **detecting | {"max_size": 2**31})
    sides = (min(max(raster.size), reading.max_size or 2**31) for raster in rasters)
    first, second = map(view_of, rasters, (extract, extract), sides)
    return match_views(make_pair(first, second, options, intrinsics), rasters, extract)


def match_views(
    pair: ViewPair, rasters: tuple[Raster, Raster], extract: Extract
) -> TwoViewGeometry:
    """The whole pipeline, given two images and their upright views."""
    if not pair.options.search:
        return to_geometry(match_pair(pair))

    def extract_small(raster: Raster) -> tuple[Tensor, Tensor]:
        return _extract_with(bundled_extractor(pair.first.descriptors.device), KEYPOINTS)(raster)

    return to_geometry(match_with_search(pair, rasters, extract, extract_small))


@cache
def bundled_extractor(device: torch.device) -> Extractor:
    """Our best features, loaded once for each device."""
    with torch.inference_mode(False):
        return Extractor(BUNDLED_DESCRIPTOR, device=device, weights=MATCH_WEIGHTS)


def _extract_with(extractor: Extractor, top_k: int | None, **options: Any) -> Extract:
    def extract(raster: Raster) -> tuple[Tensor, Tensor]:
        found, descriptors = extractor.detect_and_describe(raster, top_k=top_k, **options)
        return found.keypoints, descriptors

    return extract


def _view(features: Any) -> View:
    if not isinstance(features, Mapping) or not {"keypoints", "descriptors"} <= features.keys():
        raise TypeError(
            "match takes two images, or two results of Extractor.extract, with keypoints and "
            "descriptors"
        )
    points = as_rows(features["keypoints"], "keypoints", 2).flatten(0, -2)
    descriptors = as_rows(features["descriptors"], "descriptors").flatten(0, -2)
    if len(points) != len(descriptors):
        shapes = f"{tuple(points.shape)} and {tuple(descriptors.shape)}"
        raise ValueError(f"keypoints and descriptors must be (N, 2) and (N, D), not {shapes}")
    keypoints = points.cpu().double().numpy()
    if not np.isfinite(keypoints).all():
        raise ValueError("the keypoints hold NaN or infinity")
    if np.abs(keypoints).max(initial=0) < NORMALISED:
        pixel = 2.0**-10  # about a camera's, and a power of two, which scales without rounding
        return View(keypoints / pixel, descriptors, to_image=np.diag([pixel, pixel, 1]))
    size = features.get("image_size")
    return View(
        keypoints,
        descriptors,
        None if size is None else tuple(torch.as_tensor(size).flatten().tolist()),
    )


def _with_pixels(view: View, raster: Raster) -> View:
    if view.size is not None and view.size != raster.size:
        raise ValueError(
            f"an image is {raster.size[0]}x{raster.size[1]}, but its features are from one of "
            f"{view.size[0]:g}x{view.size[1]:g}: give both images, in the features' order and frame"
        )
    return replace(view, raster=raster, size=raster.size)
