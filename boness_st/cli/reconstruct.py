"""`boness-st reconstruct` and `localize`."""

import argparse
from pathlib import Path

from .._support.devices import Device
from .._support.options import field_names
from .._support.processes import joined_processes
from ..collection import localize, reconstruct
from ..collection.localize import NEIGHBOURS
from ..collection.outputs import FEATURES, PICTURE
from ..collection.reconstruct import FEATURE_LADDER
from ..detect.options import Options
from ..features import Extractor
from ..matching import MatchOptions
from . import flags, match, models

CHOOSE_FEATURES = [*models.CHOOSE_MODEL, "top_k", *field_names(Options)]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flag = flags.adder(parser)
    flag("images", Path, "a folder of photographs, or a video")
    flag("--output -o", Path, "a folder for the model and its files", required=True)
    flag("--overwrite", bool, "start afresh, instead of going on with the output")
    flag("--mask", Path, "black excludes: a file, or a folder of COLMAP's masks")
    match.add_pair_flags(parser.add_argument_group("pairs (default: similar images)"))
    cameras = parser.add_argument_group("cameras (default: by EXIF and size)")
    flags.adder(cameras)("--intrinsics", float, "fx fy cx cy in pixels, for all images", nargs=4)
    match.add_camera_flags(cameras)
    flags.add_options(parser, "matching", MatchOptions(), without=["search"])
    _add_feature_flags(parser)


def add_localize_arguments(parser: argparse.ArgumentParser) -> None:
    flag = flags.adder(parser)
    flag("model", Path, "the output of reconstruct; or with --features, any COLMAP model")
    flag("images", Path, "new photographs, or folders", nargs="+")
    flag("--output -o", Path, "(default: %(default)s)", default=Path("poses.txt"))
    flag("--overwrite", bool, "replace an output that holds something else than poses")
    flag("--features", Path, "the feature file that the model was made from")
    flag(
        "--neighbours",
        int,
        "match to the N most similar (default: %(default)s)",
        default=NEIGHBOURS,
    )
    _add_feature_flags(parser)


def _add_feature_flags(parser: argparse.ArgumentParser) -> None:
    models.add_descriptor(
        parser, None, "(default: the output's; else invariant, or what does better)"
    )
    models.add_detector(parser, weights="the output's", top_k=f"{FEATURE_LADDER[0]['top_k']}")


def _chosen_extractor(
    arguments: argparse.Namespace, features: Path | None, device: Device
) -> Extractor | None:
    """None unless a flag chooses the features."""
    if not flags.typed(arguments, CHOOSE_FEATURES):
        return None
    if not models.use_stored_features(arguments, features):
        models.use_matching_defaults(arguments)
    return models.make_extractor(arguments, device)


def run(arguments: argparse.Namespace) -> int:
    """Make a COLMAP model of a folder of photographs, or of a video."""
    options = flags.given_options(MatchOptions, arguments) | match.collection_options(arguments)
    with joined_processes(arguments.device) as processes:
        stored = None if arguments.overwrite else arguments.output / FEATURES
        summary = reconstruct(
            arguments.images,
            arguments.output,
            extractor=_chosen_extractor(arguments, stored, processes.device),
            mask=arguments.mask,
            overwrite=arguments.overwrite,
            ranks=processes,
            **options,
        )
    if summary is None:
        return 0
    print(f"{summary}\npicture: {arguments.output / PICTURE}")
    return int(bool(summary.reason) or len(summary.left_out) > len(summary.registered))


def run_localize(arguments: argparse.Namespace) -> int:
    """Find the poses of new photographs in a model."""
    features = arguments.features or arguments.model / FEATURES
    flags.check_not_an_input(arguments.output, features, *arguments.images)
    found = localize(
        arguments.model,
        arguments.images,
        arguments.output,
        features=features,
        extractor=_chosen_extractor(arguments, features, arguments.device),
        neighbours=arguments.neighbours,
        overwrite=arguments.overwrite,
        device=arguments.device,
    )
    print(f"{found}\nposes: {arguments.output}")
    return int(not found.poses)
