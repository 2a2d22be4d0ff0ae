"""The flags that choose a detector and a descriptor, and the models that they make."""

import argparse
from collections.abc import Collection
from pathlib import Path

from .._support.devices import Device
from ..checkpoints.weights import BUNDLED, BUNDLED_DESCRIPTOR, MATCH_WEIGHTS
from ..collection.detect import stored_settings
from ..collection.settings import arguments_of
from ..detect.detector import TOP_K, BoNeSSST
from ..detect.options import Options
from ..features import Extractor
from ..features.descriptors import DESCRIPTORS
from ..features.extractor import as_extractor
from ..matching.images import INVARIANT_TOP_K
from ..networks import Network, ResponseRanking
from .flags import add_device, add_options, adder, given_options, typed

BASELINES = ("shi-tomasi", "synthetic")
CHOOSE_MODEL = "weights", "descriptor", "descriptor_weights"
ONLY_STORED = "disk_max_size", "detection_threshold"
"""Arguments of an `Extractor` that have no flag."""


def add_detector(
    parser: argparse.ArgumentParser,
    *,
    top_k: str | None = str(TOP_K),
    without: Collection[str] = (),
    weights: str = "default",
) -> None:
    """`top_k` and `weights` are the defaults as the help tells them."""
    flag = adder(parser)
    text = f"{', '.join(BUNDLED)}, a file or a folder; or a baseline: {' or '.join(BASELINES)}"
    flag("--weights", str, f"{text} (default: {weights})", default="default")
    if top_k:
        flag("--top-k", _top_k, f"the most keypoints, or all (default: {top_k})", default=TOP_K)
    add_device(parser)
    add_options(parser, "detection", Options(), without=without)


def _top_k(text: str) -> int | None:
    if text != "all" and not text.isdecimal():
        raise argparse.ArgumentTypeError(f"give a whole number or 'all', not {text!r}")
    return None if text == "all" else int(text)


def add_descriptor(
    parser: argparse._ActionsContainer,
    default: str | None = "disk",
    text: str | None = None,
    more: Collection[str] = (),
) -> None:
    flag, text = adder(parser), text or f"the descriptor (default: {default})"
    flag("--descriptor", [*DESCRIPTORS, *more], text, default=default)
    flag("--descriptor-weights", str, "(default: bundled for ours, else downloaded by kornia)")


def use_matching_defaults(arguments: argparse.Namespace) -> None:
    """Invariant features if no flag chooses any; else `refined` with `compact`."""
    if not typed(arguments, CHOOSE_MODEL):
        arguments.descriptor = "invariant"
    elif not typed(arguments, ["descriptor", "descriptor_weights"]):
        arguments.descriptor = BUNDLED_DESCRIPTOR
    if not typed(arguments, ["weights"]) and arguments.descriptor == BUNDLED_DESCRIPTOR:
        arguments.weights = MATCH_WEIGHTS
    if not typed(arguments, ["top_k"]) and arguments.descriptor == "invariant":
        arguments.top_k = INVARIANT_TOP_K


def use_stored_features(arguments: argparse.Namespace, features: Path | None) -> bool:
    """Let a feature file's settings stand in for the flags that were not typed, if it has any."""
    stored = stored_settings(features) if features else None
    for name, value in arguments_of(stored).items() if stored else ():
        if not typed(arguments, [name]):
            setattr(arguments, name, value)
    return stored is not None


def named_weights(weights: str) -> str | Network:
    """The baselines by name; anything else is for `BoNeSSST` to find."""
    if weights == "synthetic":
        from ..train import SyntheticStability

        return SyntheticStability()
    return ResponseRanking() if weights == "shi-tomasi" else weights


def make_detector(arguments: argparse.Namespace, device: Device = None) -> BoNeSSST:
    options = given_options(Options, arguments)
    return BoNeSSST(device or arguments.device, named_weights(arguments.weights), **options)


def make_model(arguments: argparse.Namespace, device: Device = None) -> Extractor:
    """An extractor, with a descriptor only if one was asked for."""
    described = arguments.descriptor or arguments.descriptor_weights
    return as_extractor((make_extractor if described else make_detector)(arguments, device))


def make_extractor(arguments: argparse.Namespace, device: Device = None) -> Extractor:
    return Extractor(
        arguments.descriptor or "disk",
        arguments.descriptor_weights,
        device=device or arguments.device,
        weights=named_weights(arguments.weights),
        top_k=arguments.top_k,
        **given_options(Options, arguments),
        **{name: getattr(arguments, name) for name in ONLY_STORED if name in arguments},
    )
