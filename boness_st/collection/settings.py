"""The settings of a feature file: all that decides an image's features, in every version."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

from .._support.files import file_signature
from .._support.options import field_names
from ..checkpoints.settings import NAMES, Settings, bundled_names
from ..checkpoints.tensors import fingerprint
from ..detect.options import Options
from ..features import Extractor
from ..features.descriptors import DESCRIPTORS
from ..matching.copies import working_side

ADDED_SETTINGS = {
    "crowding": None,
    "mask_margin": 0.0,
    "min_distance": 0.0,
    "keep_corners": False,
    "described_at_max_size": False,
    "detection_threshold": None,
    "levels": 1,
    "oriented": False,
    "at_working_size": False,
}
"""Settings that earlier feature files lack, as they were then."""
WITHOUT_EFFECT = "tile_size", "max_pixels", "backend"


def migrated(settings: Settings) -> Settings:
    """Stored settings of any version, as this one would write them."""
    never_stretched = "at_working_size" not in settings and settings.get("value_range") is None
    return ADDED_SETTINGS | settings | ({"value_range": "full"} if never_stretched else {})


def settings_of(model: Extractor, top_k: int | None, mask: Path | None) -> Settings:
    detector, options = model.detector, asdict(model.detector.options)
    settings: Settings = {k: v for k, v in options.items() if k not in WITHOUT_EFFECT}
    settings |= {"top_k": top_k, "weights": fingerprint(detector.network)}
    settings |= {"descriptor": None, "disk_max_size": None, "detection_threshold": None}
    settings["described_at_max_size"] = model.describes and options["max_size"] is not None
    settings["at_working_size"] = model.describes and options["max_size"] is None
    settings[NAMES] = {settings["weights"]: detector.weights_name}
    if model.describes:
        settings["descriptor"] = fingerprint(model.descriptor)
        settings["disk_max_size"] = model.descriptor.max_size
        settings["detection_threshold"] = model.conf.detection_threshold
        settings[NAMES][settings["descriptor"]] = model.descriptor_name
    settings["mask"] = mask and (
        f"the folder {mask.resolve().name}" if mask.is_dir() else short(file_signature(mask))
    )
    return dict(json.loads(json.dumps(settings)))


def continuing(settings: Settings, stored: Settings) -> Settings:
    """A file goes on as it was begun, where today's defaults differ from those."""
    at_working_size = stored["at_working_size"] and settings["at_working_size"]
    settings = settings | {"at_working_size": at_working_size}
    is_full = stored["value_range"] == "full" and settings["value_range"] is None
    return settings | {"value_range": "full"} if is_full else settings


def detected_side(size: tuple[int, ...], settings: Settings) -> int:
    """The longer side at which an image of this (width, height) is detected."""
    if settings["at_working_size"]:
        return working_side((size[0], size[1]))
    return int(min(max(size), settings["max_size"] or max(size)))


def arguments_of(settings: Settings) -> dict[str, Any]:
    """The arguments of an `Extractor` that gives a file's features, as far as they can be told.

    Weights that are not bundled are left out. The file holds only their fingerprint.
    """
    names = settings.get(NAMES, {})
    arguments = {k: v for k, v in settings.items() if k in field_names(Options) or k == "top_k"}
    if weights := bundled_names().get(settings["weights"]):
        arguments["weights"] = weights
    if not settings["descriptor"]:
        return arguments | {"descriptor": None}
    descriptor = bundled_names().get(settings["descriptor"], names.get(settings["descriptor"]))
    if descriptor in DESCRIPTORS:
        arguments["descriptor"] = descriptor
    return arguments | {key: settings[key] for key in ("disk_max_size", "detection_threshold")}


def short(signature: str) -> str:
    """The part of a file's signature that format 2 and earlier hold: its size and its ends."""
    return ":".join(signature.split(":")[:2])
