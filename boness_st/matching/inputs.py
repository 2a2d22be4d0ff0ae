"""Check the features and matches that a user gives to `match`."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any, TypeGuard

import numpy as np
import torch
from numpy import ndarray

from .._support.ops import as_rows
from ..detect.detection import Detection
from ..image import Raster
from .copies import smooth_gray
from .view import View

NORMALISED = 8
"""Keypoints that all lie within this of the origin are camera coordinates, and not pixels."""


def are_features(given: object) -> bool:
    """Whether it is a result of `extract` or of `detect_and_describe`, and not an image."""
    return isinstance(given, Mapping) or _is_described_detection(given)


def _is_described_detection(given: object) -> TypeGuard[tuple[Detection, torch.Tensor]]:
    return isinstance(given, tuple) and len(given) == 2 and isinstance(given[0], Detection)


def as_view(features: object, *, needs_descriptors: bool) -> View:
    if _is_described_detection(features):
        features = features[0].numpy() | {"descriptors": features[1]}
    needed = {"keypoints", "descriptors"} if needs_descriptors else {"keypoints"}
    if not isinstance(features, Mapping) or not needed <= features.keys():
        raise TypeError(
            "match takes two images, or two results of Extractor.extract, with "
            + " and ".join(sorted(needed, reverse=True))
        )
    points, descriptors = as_rows(features["keypoints"], "keypoints", 2).flatten(0, -2), None
    if "descriptors" in features:
        descriptors = as_rows(features["descriptors"], "descriptors").flatten(0, -2)
        if len(points) != len(descriptors):
            shapes = f"{tuple(points.shape)} and {tuple(descriptors.shape)}"
            raise ValueError(f"keypoints and descriptors must be (N, 2) and (N, D), not {shapes}")
    keypoints = points.cpu().double().numpy()
    if not np.isfinite(keypoints).all():
        raise ValueError("the keypoints hold NaN or infinity")
    if len(keypoints) and np.abs(keypoints).max() < NORMALISED:
        pixel = 2.0**-10  # about a camera's, and a power of two, which scales without rounding
        return View(keypoints / pixel, descriptors, to_image=np.diag([pixel, pixel, 1]))
    if features.get("image_size") is None:
        return View(keypoints, descriptors)
    width, height = torch.as_tensor(features["image_size"]).flatten().tolist()
    return View(keypoints, descriptors, (width, height), angles=_angles(features, len(keypoints)))


def _angles(features: Mapping[str, Any], count: int) -> ndarray | None:
    """The keypoints' angles, unless they are upright."""
    angles = torch.as_tensor(features.get("oris", features.get("angles", ()))).flatten().cpu()
    return angles.numpy(force=True) if len(angles) == count and angles.any() else None


def with_pixels(view: View, raster: Raster) -> View:
    if view.size is not None and view.size != raster.size:
        raise ValueError(
            f"an image is {raster.size[0]}x{raster.size[1]}, but its features are from one of "
            f"{view.size[0]:g}x{view.size[1]:g}: give both images, in the features' order and frame"
        )
    gray = cache(partial(smooth_gray, raster))
    return replace(view, gray=gray, size=raster.size, focal_length=raster.focal_length)


def checked_matches(matches: object, first: View, second: View) -> ndarray:
    """(M, 2) indices into the views' keypoints, each row once."""
    if isinstance(matches, list) and len(matches) == 1 and isinstance(matches[0], torch.Tensor):
        matches = matches[0].reshape(-1, 2)  # LightGlue's batch of one
    rows = as_rows(matches, "matches", 2).flatten(0, -2).cpu()
    if len(rows) and (rows.is_floating_point() or rows.dtype == torch.bool):
        raise TypeError(f"matches must be integer indices into the keypoints, not {rows.dtype}")
    indices = rows.long().numpy()
    for column, view, name in zip(indices.T, (first, second), ("first", "second"), strict=True):
        wrong = column[(column < 0) | (column >= len(view.keypoints))]
        if len(wrong):
            hint = "; leave out the rows of unmatched keypoints" if wrong[0] < 0 else ""
            raise ValueError(
                f"matches has the index {wrong[0]}, out of range for the {name} image's "
                f"{len(view.keypoints)} keypoints{hint}"
            )
    return np.asarray(indices[np.sort(np.unique(indices, axis=0, return_index=True)[1])])
