"""`match`: two photographs, or their features, to a geometry."""

from collections.abc import Mapping
from dataclasses import fields, replace
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.devices import Device, choose_device
from ..image import ImageLike, ImageOptions, Raster, load_image
from .extractor import Extractor
from .geometry import Intrinsics, TwoViewGeometry
from .options import MatchOptions, Model
from .pipeline import solve
from .search import KEYPOINTS, with_search
from .views import Extract, View, view_of

Features = Mapping[str, Any]
NORMALISED = 8
"""Keypoints that all lie within this of the origin are camera coordinates, and not pixels."""


def match(
    features0: Features | ImageLike | Raster,
    features1: Features | ImageLike | Raster,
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
    return solve(views[0], views[1], chosen, intrinsics).geometry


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
    return match_views(first, second, rasters, options, intrinsics, extract)


def match_views(
    first: View,
    second: View,
    rasters: tuple[Raster, Raster],
    options: MatchOptions,
    intrinsics: Intrinsics | None,
    extract: Extract,
) -> TwoViewGeometry:
    """The whole pipeline, given the views of two images as they stand."""
    solve_views = partial(solve, options=options, intrinsics=intrinsics)
    if not options.search:
        return solve_views(first, second).geometry

    def cheaply(raster: Raster) -> tuple[Tensor, Tensor]:
        return _extract_with(bundled_extractor(first.descriptors.device), KEYPOINTS)(raster)

    return with_search(first, second, rasters, solve_views, extract, cheaply).geometry


@cache
def bundled_extractor(device: torch.device) -> Extractor:
    """Our best features, loaded once for each device."""
    with torch.inference_mode(False):
        return Extractor("compact", device=device, weights="refined")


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
    points, descriptors = (
        torch.as_tensor(features[key]).detach() for key in ("keypoints", "descriptors")
    )
    if points.ndim == 3 and len(points) == 1:
        points, descriptors = points[0], descriptors[0]
    if points.shape[1:] != (2,) or len(points) != len(descriptors):
        shapes = f"{tuple(points.shape)} and {tuple(descriptors.shape)}"
        raise ValueError(f"keypoints and descriptors must be (N, 2) and (N, D), not {shapes}")
    keypoints = points.cpu().double().numpy()
    if not np.isfinite(keypoints).all():
        raise ValueError("the keypoints hold NaN or infinity")
    if np.abs(keypoints).max(initial=0) < NORMALISED:
        pixel = 2.0**-10  # about a camera's, and a power of two, which scales without rounding
        return View(keypoints / pixel, descriptors, to_own=np.diag([pixel, pixel, 1]))
    size = features.get("image_size")
    return View(
        keypoints,
        descriptors,
        None if size is None else tuple(torch.as_tensor(size).flatten().tolist()),
    )


def _with_pixels(view: View, raster: Raster) -> View:
    if view.size not in (None, raster.size):
        raise ValueError(
            f"an image is {raster.size[0]}x{raster.size[1]}, but its features are from one of "
            f"{view.size[0]:g}x{view.size[1]:g}: give both images, in the features' order and frame"
        )
    return replace(view, raster=raster, size=raster.size)
