"""`--find-rotations`: which way up each image lies, relative to those that it overlaps."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.groups import Groups
from .._support.progress import progress_bar
from ..detection import Detection
from ..features import Extractor
from ..image import Raster
from ..matching import MatchOptions
from ..matching.api import small_extractor
from ..matching.core.verification import min_coverage
from ..matching.pipeline import first_pass
from ..matching.search.proposals import ACCEPT_ABOVE, Similarity
from ..matching.shortlist import signature, similarities
from ..matching.types import ViewPair
from ..matching.view import View
from ..matching.working_copy import WorkingCopy
from .formats import Arrays

SIDE = 640
KEYPOINTS = 1024
"""Rotations are found on a thumbnail of that side, with this many keypoints."""
SIGNATURE = 256
ANGLES = range(0, 360, 45)
CANDIDATES = 30
"""Each image keeps this many pairs and angles to try."""
MAX_FAILURES = 12
"""After this many tries in vain, an image is not tried again."""
RIGHT_ANGLE_TOLERANCE = 12
"""An angle this near to a multiple of 90° is rounded to it, which needs no resampling."""
OPTIONS = MatchOptions(align=False, threshold=3.0)


def thumbnail(raster: Raster, mask: Any) -> WorkingCopy:
    """As an image of its own, so that its features are in its own pixels."""
    small = WorkingCopy(raster, None if mask is None else np.asarray(mask)).shrunk(SIDE)
    return WorkingCopy(small.raster, small.mask)


def thumbnail_view(image: WorkingCopy, angle: float, device: torch.device) -> View:
    return image.rotated(angle).view(small_extractor(device, KEYPOINTS))


def find_rotations(
    names: Sequence[str],
    load: Callable[[str], WorkingCopy | None],
    stored: Mapping[str, Callable[[str], Arrays]],
    device: torch.device,
) -> tuple[dict[str, float], list[str]]:
    """The clockwise angle by which to rotate each image, and the images that overlap no other.

    Pairs are tried from the most similar down, and the verified ones form a spanning forest.

    Args:
        load: gives an image's `thumbnail`, or None if it cannot be read.
        stored: readers of the images that have been described already. Their angles stay.
    """
    source = lru_cache(16)(load)

    @lru_cache(64)
    def view(name: str, angle: float) -> View:
        if name not in stored:
            return thumbnail_view(source(name), angle, device)  # type: ignore[arg-type]
        arrays = stored[name](name)
        descriptors = torch.tensor(arrays["thumbnail_descriptors"], device=device)
        return View(
            arrays["thumbnail_keypoints"].astype(float),
            descriptors,
            tuple(arrays["thumbnail_size"]),
        )

    angles = {name: float(read(name)["rotation"][0]) for name, read in stored.items()}
    signatures = [signature(view(name, 0).described, SIGNATURE) for name in angles]
    candidates: list[tuple[float, str, int, str]] = []
    for name in progress_bar(names, "rotations", unit="image"):
        if source(name):
            rotated = [signature(view(name, angle).described, SIGNATURE) for angle in ANGLES]
            candidates += _best_candidates(name, rotated, list(angles), signatures)
            angles[name] = 0.0
            signatures.append(rotated[0])

    groups, failures = Groups(angles), dict.fromkeys(angles, 0)
    for name in stored:
        groups.join(name, next(iter(stored)))
    for _, name, angle, other in sorted(candidates, reverse=True):
        if groups.together(name, other) or min(failures[name], failures[other]) >= MAX_FAILURES:
            continue
        measured = _relative_angle(view(other, 0), view(name, angle))
        if measured is None:
            failures[name], failures[other] = failures[name] + 1, failures[other] + 1
            continue
        # Rotate one whole group, so that the two images agree. Stored images cannot follow.
        change, moved = angles[other] - measured - angles[name], name
        if stored and groups.together(name, next(iter(stored))):
            change, moved = -change, other
        angles |= {member: angles[member] + change for member in groups.of[moved]}
        groups.join(name, other)

    for group in groups.largest_first():
        offset = 0 if stored.keys() & group else _most_common([angles[name] for name in group])
        angles |= {name: _rounded(angles[name] - offset) for name in group}
    new = {name: angle for name, angle in angles.items() if name not in stored}
    return new, [name for name in new if len(groups.of[name]) == 1]


def _best_candidates(
    name: str, rotated: Sequence[Tensor], others: Sequence[str], signatures: Sequence[Tensor]
) -> list[tuple[float, str, int, str]]:
    """The most similar other images, each with its similarity and the angle that gives it."""
    table = np.stack([similarities(query, signatures) for query in rotated])
    best = np.argsort(-table.max(0), kind="stable")[:CANDIDATES]
    return [(float(table[:, j].max()), name, ANGLES[table[:, j].argmax()], others[j]) for j in best]


def _relative_angle(first: View, second: View) -> float | None:
    """How far clockwise the second image shows the scene, if the pair clearly verifies."""
    fit = first_pass(ViewPair(first, second, OPTIONS))[0]
    if fit.evidence.coverage < ACCEPT_ABOVE * min_coverage(fit.pair):
        return None
    return Similarity.of(fit.evidence).angle


def _most_common(angles: Sequence[float]) -> float:
    """The mode, so that most images stay as they are."""
    phases = np.exp(1j * np.radians(angles))
    near = [
        phases[np.abs(np.angle(phases / p, deg=True)) < RIGHT_ANGLE_TOLERANCE]
        for p in phases[:: len(phases) // 200 + 1]
    ]
    return float(np.angle(max(near, key=len).sum(), deg=True))


def _rounded(angle: float) -> float:
    right_angle = 90 * round(angle / 90)
    return (right_angle if abs(angle - right_angle) < RIGHT_ANGLE_TOLERANCE else angle) % 360


def extract_rotated(
    extractor: Extractor, raster: Raster, mask: Any, angle: float, top_k: int | None
) -> tuple[Detection, Arrays]:
    """The rotated image's features, in the image's coordinates; and what later runs need."""
    options, device = extractor.detector.options, extractor.detector.device
    small = thumbnail_view(thumbnail(raster, mask), 0, device)
    arrays = {
        "rotation": np.array([angle], np.float32),
        "thumbnail_keypoints": small.keypoints.astype(np.float32),
        "thumbnail_descriptors": small.described.half().cpu().numpy(),
        "thumbnail_size": np.array(small.size),
    }
    copy = WorkingCopy(raster, None if mask is None else np.asarray(mask)).rotated(angle)
    # The canvas is larger than the image, so `max_size` grows with it.
    limit = options.max_size and math.ceil(
        options.max_size * max(copy.raster.size) / max(raster.size)
    )
    found, descriptors = extractor.detect_and_describe(
        copy.raster, mask=copy.mask, top_k=top_k, max_size=limit
    )
    linear, shift = (
        found.keypoints.new_tensor(x.tolist())
        for x in (copy.to_image[:2, :2], copy.to_image[:2, 2])
    )
    found = replace(
        found,
        keypoints=found.keypoints @ linear.T + shift,
        covariances=linear @ found.covariances @ linear.T,
        image_size=raster.size,
        exif_orientation=raster.exif_orientation,
        upright=raster.upright,
    )
    last = found.keypoints.new_tensor(raster.size) - 1
    inside = (torch.minimum(found.keypoints, last - found.keypoints) >= options.border).all(1)
    return found[inside], arrays | {"descriptors": descriptors[inside].cpu().numpy()}
