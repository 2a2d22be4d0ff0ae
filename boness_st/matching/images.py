"""The first views of two images, and the features that a retry may add."""

import math
from functools import cache, partial
from typing import Any

import numpy as np
import torch

from .._support.devices import Device, choose_device
from ..checkpoints.weights import BUNDLED_DESCRIPTOR, MATCH_WEIGHTS
from ..detect.detector import TOP_K
from ..detect.options import Options
from ..features import Extractor
from ..geometry.cameras import for_each_image
from ..image import ImageLike, Raster, load_image, load_mask
from ..image.batches import Masks, with_margin
from .copies import Extracted, WorkingCopy, working_side
from .retry import MAX_ZOOM, Retry
from .view import View

INVARIANT_TOP_K = 4096
SMALL_SIDE = 384
"""Smaller images have too few keypoints for a pose to be trusted, so they are enlarged at once."""
ONLY_INVARIANT = "levels", "oriented", "backend"
"""Options of detection that `compact` cannot follow."""


def view_images(
    images: tuple[Any, Any],
    masks: Masks,
    extractor: Extractor | None,
    may_enlarge: bool,
    device: Device = None,
    **options: Any,
) -> tuple[tuple[View, View], Retry]:
    """The views by `extractor`, or else by invariant features. `options` are `detect`'s."""
    if extractor is not None and device is not None:
        raise TypeError("an extractor has its own device: give one or the other")
    device = extractor.detector.device if extractor else choose_device(device)
    first = extractor or bundled_extractor(device, "invariant")
    chosen = first.detector.options_with(**{k: v for k, v in options.items() if k != "top_k"})
    rasters = [load_image(image, chosen) for image in images]
    image0, image1 = (
        WorkingCopy(
            raster, _allowed(raster, mask, chosen), chosen.min_distance, not chosen.max_size
        )
        for raster, mask in zip(rasters, for_each_image(masks), strict=True)
    )

    options |= {"border": 0, "mask_margin": 0}  # the copies' masks hold them, at any size
    extract = partial(extract_with, first, **options)
    if extractor:
        invariant, upright = partial(_invariant, device), extract
    else:
        followed = {name: value for name, value in options.items() if name not in ONLY_INVARIANT}
        invariant, upright = extract, partial(_compact, device, **followed)
    retry = Retry((image0, image1), invariant, upright, extractor is None, chosen.max_size)
    is_small = max(image0.side, image1.side) <= SMALL_SIDE and not chosen.max_size
    zoom = MAX_ZOOM if is_small and may_enlarge else 1

    def first_view(image: WorkingCopy) -> View:
        side = min(chosen.max_size or working_side(image.raster.size), image.side)
        return image.resized(side * zoom).view(extract)

    return (first_view(image0), first_view(image1)), retry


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


@cache
def bundled_extractor(device: torch.device, descriptor: str = BUNDLED_DESCRIPTOR) -> Extractor:
    """One of our descriptors with the weights that it is made for, loaded once for each device."""
    is_compact = descriptor == BUNDLED_DESCRIPTOR
    weights, top_k = (MATCH_WEIGHTS, TOP_K) if is_compact else ("default", INVARIANT_TOP_K)
    with torch.inference_mode(False):
        return Extractor(descriptor, device=device, weights=weights, top_k=top_k)


def extract_with(extractor: Extractor, raster: Raster, **options: Any) -> Extracted:
    found, descriptors = extractor.detect_and_describe(raster, **options)
    return Extracted(found.keypoints, descriptors, found.angles if found.oriented else None)


def _invariant(device: torch.device, raster: Raster, **options: Any) -> Extracted:
    return extract_with(bundled_extractor(device, "invariant"), raster, **options)


def _compact(device: torch.device, raster: Raster, **options: Any) -> Extracted:
    """Most pairs never need these weights, so they are loaded only here."""
    return extract_with(bundled_extractor(device), raster, **options)
