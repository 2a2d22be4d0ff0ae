"""`find_rotations`: which way up each image lies, relative to those that it overlaps."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._support.processes import Processes
from ..checkpoints.tensors import read_tensors, write_tensors
from ..detect.detection import Detection
from ..features import Extractor
from ..geometry.projective import transfer
from ..image import Raster
from ..image.raster import wrapped
from ..matching import MatchOptions
from ..matching.api import bundled_extractor, extract_with
from ..matching.core.putative import putative_matches
from ..matching.core.verification import first_pass, min_coverage
from ..matching.search import RIGHT_ANGLE_TOLERANCE, affine_map, angle_of, snapped
from ..matching.types import ViewPair
from ..matching.view import View, WorkingCopy
from ..networks.invariant import LENGTH
from .formats import Arrays, open_features
from .inputs import UNREADABLE, Inputs
from .journal import Run
from .pairs import Groups
from .retrieval import Retrieval

T = TypeVar("T")

SIDE = 640
KEYPOINTS = 1536
"""Rotations are found from this many invariant features, on a thumbnail of that side."""
CANDIDATES = 20
"""Each image retrieves this many others."""
MAX_FAILURES = 12
"""After this many tries in vain, an image is not tried again."""
MARGIN = 1.5
"""A pair needs this multiple of the minimum coverage, as many pairs are tried."""
OPTIONS = MatchOptions(align=False, threshold=3.0)


def thumbnail(raster: Raster, mask: Tensor | None, device: torch.device) -> View:
    """The invariant features of an image's thumbnail, in the thumbnail's pixels."""
    small = WorkingCopy(raster, None if mask is None else np.asarray(mask)).shrunk(SIDE)
    extract = partial(extract_with, bundled_extractor(device, "invariant"), top_k=KEYPOINTS)
    return WorkingCopy(small.raster, small.mask).view(extract)


def planned_angles(
    run: Run, inputs: Inputs, in_file: Collection[str]
) -> dict[str, tuple[str | None, float]]:
    """For each image that is not in the output: its source, and its clockwise angle.

    The first process finds them for all. They are kept, so a resumed run has the same.
    """
    names, journal = [name for name in inputs.paths if name not in in_file], run.journal
    angles = torch.zeros(len(names), device="cpu")
    sources = [_unless_unreadable(inputs.source, name) for name in names]
    if names and run.processes.number == 0:
        plan = journal.scratch(names, sources, sorted(in_file)) / "angles.safetensors"
        if not plan.exists():
            found = _new_angles(run, inputs, in_file, plan.parent / str(len(inputs.done)))
            write_tensors(plan, {"angles": torch.tensor([found.get(n, 0.0) for n in names])}, {})
        angles = read_tensors(plan)[0]["angles"]
    planned = zip(sources, run.processes.sum(angles).tolist(), strict=True)
    return dict(zip(names, planned, strict=True))


def _unless_unreadable(read: Callable[[str], T], name: str) -> T | None:
    try:
        return read(name)
    except UNREADABLE:  # it is named when it is detected
        return None


def _new_angles(
    run: Run, inputs: Inputs, in_file: Collection[str], folder: Path
) -> dict[str, float]:
    device = run.processes.device

    with ExitStack() as stack:
        stored: dict[str, Callable[[str], Arrays]] = dict.fromkeys(inputs.done, run.journal.read)
        if in_file:
            file = stack.enter_context(open_features(run.journal.output))
            stored |= dict.fromkeys(in_file, file.read)

        @lru_cache(64)
        def view(name: str) -> Any:
            arrays = stored[name](name) if name in stored else None
            if arrays and arrays["thumbnail_descriptors"].shape[1] == LENGTH:
                descriptors = torch.tensor(arrays["thumbnail_descriptors"], device=device)
                size = tuple(arrays["thumbnail_size"])
                return View(arrays["thumbnail_keypoints"].astype(float), descriptors, size)
            # Files before version 4 have upright features, so their images are read again.
            read = replace(inputs, done={}).load
            loaded = _unless_unreadable(read, name) if name in inputs.paths else None
            return loaded and thumbnail(*loaded[1:], device)

        new = [name for name in inputs.paths if name not in stored and view(name)]
        fixed = {n: float(read(n)["rotation"][0]) for n, read in stored.items() if view(n)}
        if new and (lacking := stored.keys() - fixed.keys()):
            raise ValueError(
                f"{run.journal.output} is from a release before 0.5, and needs its earlier images "
                f"to find the new ones' rotations: give {min(lacking)} and the others too"
            )
        by_itself = Processes(0, 1, device)
        retrieval = Retrieval([*fixed, *new], lambda n: view(n).described, folder, by_itself)
        angles, alone = find_rotations(new, fixed, view, retrieval) if new else ({}, [])
    for name in alone:
        run.processes.say(f"{name} overlaps no other image, so it stays as it is")
    return angles


def find_rotations(
    names: Sequence[str],
    stored: Mapping[str, float],
    view: Callable[[str], View],
    retrieval: Retrieval[str],
) -> tuple[dict[str, float], list[str]]:
    """The angles of new images, and those images that overlap no other.

    Pairs are tried from the most similar down, and the verified ones form a spanning forest.

    Args:
        stored: the angles of the images that have been described already. They stay.
        view: an image's thumbnail.
        retrieval: among all the thumbnails.
    """
    angles, candidates = {**stored, **dict.fromkeys(names, 0.0)}, _candidates(names, retrieval)
    groups, failures = Groups(angles), dict.fromkeys(angles, 0)
    for name in stored:
        groups.join(name, next(iter(stored)))
    for name, other in candidates:
        if groups.together(name, other) or min(failures[name], failures[other]) >= MAX_FAILURES:
            continue
        measured = _relative_angle(view(other), view(name))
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
        angles |= {name: snapped(angles[name] - offset) % 360 for name in group}
    new = {name: angle for name, angle in angles.items() if name not in stored}
    return new, [name for name in new if len(groups.of[name]) == 1]


def _candidates(names: Sequence[str], retrieval: Retrieval[str]) -> list[tuple[str, str]]:
    """Each image with the others that it retrieves, the most similar pairs first."""
    scores, places = retrieval.search(names, CANDIDATES + 1)  # an image finds itself too
    pairs: dict[frozenset[str], tuple[str, str]] = {}
    for cell in scores.flatten().sort(descending=True, stable=True).indices.tolist():
        pair = names[cell // scores.shape[1]], retrieval.database[int(places.flatten()[cell])]
        pairs.setdefault(frozenset(pair), pair)
    return list(pairs.values())


def _relative_angle(first: View, second: View) -> float | None:
    """How far clockwise the second image shows the scene, if the pair clearly verifies."""
    fit = first_pass(putative_matches(ViewPair(first, second, OPTIONS)))[0]
    verified = fit.evidence.coverage > MARGIN * min_coverage(fit.pair)
    return angle_of(affine_map(fit.evidence)) if verified else None


def _most_common(angles: Sequence[float]) -> float:
    """The mode, so that most images stay as they are."""
    phases = np.exp(1j * np.radians(angles))
    near = [
        phases[np.abs(np.angle(phases / p, deg=True)) < RIGHT_ANGLE_TOLERANCE]
        for p in phases[:: len(phases) // 200 + 1]
    ]
    return float(np.angle(max(near, key=len).sum(), deg=True))


def extract_rotated(
    extractor: Extractor, raster: Raster, mask: Tensor | None, angle: float, top_k: int | None
) -> tuple[Detection, Arrays]:
    """The rotated image's features, in the image's coordinates; and what later runs need."""
    options, device = extractor.detector.options, extractor.detector.device
    small = thumbnail(raster, mask, device)
    arrays = {
        "rotation": np.array([angle], np.float32),
        "thumbnail_keypoints": small.keypoints.astype(np.float32),
        "thumbnail_descriptors": small.described.half().cpu().numpy(),
        "thumbnail_size": np.array(small.size),
    }
    copy = WorkingCopy(raster, None if mask is None else np.asarray(mask)).rotated(angle)
    # The canvas is larger than the image, so `max_size` grows with it.
    limit = options.max_size and math.ceil(options.max_size * copy.side / max(raster.size))
    found, descriptors = extractor.detect_and_describe(
        copy.raster, mask=copy.mask, top_k=top_k, max_size=limit
    )
    found, linear = found.to("cpu"), copy.to_image[:2, :2]
    found = replace(  # in NumPy, as torch's matrix products might round to TF32
        found,
        keypoints=torch.from_numpy(transfer(copy.to_image, found.keypoints.numpy())).float(),
        covariances=torch.from_numpy(linear @ found.covariances.numpy() @ linear.T).float(),
        angles=wrapped(found.angles - math.radians(angle) * found.oriented),
        image_size=raster.size,
        exif_orientation=raster.exif_orientation,
        upright=raster.upright,
    )
    last = found.keypoints.new_tensor(raster.size) - 1
    inside = (torch.minimum(found.keypoints, last - found.keypoints) >= options.border).all(1)
    return found[inside], arrays | {"descriptors": descriptors.cpu()[inside].numpy()}
