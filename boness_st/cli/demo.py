"""`boness-st demo`."""

import argparse
from pathlib import Path

import numpy as np

from .. import data
from ..evaluate.metrics import Pose, pose_errors
from ..matching import match
from ..pictures import check_picture_path, draw_matches, save_picture
from . import detect
from .flags import adder, check_not_an_input
from .match import feature_options, print_counts
from .models import add_detector


def add_arguments(parser: argparse.ArgumentParser) -> None:
    detect.add_outputs(parser, picture=Path("demo.png"))
    adder(parser)("--matches", Path, "draw the matches (default: as the picture, with -matches)")
    add_detector(parser, weights="default")
    parser.set_defaults(images=[data.LEFT])
    parser.set_defaults(**dict.fromkeys(("root", "mask", "descriptor", "descriptor_weights")))


def run(arguments: argparse.Namespace) -> int:
    """Detect on a bundled photograph, match it to its pair, and compare the pose with the truth."""
    picture = arguments.matches or arguments.picture.with_stem(f"{arguments.picture.stem}-matches")
    check_not_an_input(picture, data.LEFT, data.RIGHT)
    check_picture_path(picture, overwrite=arguments.overwrite)
    print(f"photographs: {data.CREDIT}")
    if status := detect.run(arguments):
        return status
    options = feature_options(arguments)
    geometry = match(data.LEFT, data.RIGHT, "essential", intrinsics=data.INTRINSICS, **options)
    print_counts(geometry)
    if geometry.rotation is not None and geometry.translation is not None:
        truth = Pose(np.eye(3), np.array(data.TRANSLATION), *np.array(data.INTRINSICS))
        angle, off = pose_errors(geometry.rotation, geometry.translation, truth)
        found = " ".join(f"{x:.3f}" for x in geometry.translation)
        true = " ".join(f"{x:.3f}" for x in truth.translation)
        print(f"rotation: {angle:.2f} degrees; true: 0")
        print(f"translation: {found}; true: {true}; {off:.2f} degrees apart")
    save_picture(draw_matches(data.LEFT, data.RIGHT, geometry), picture)
    print(f"picture: {picture}")
    return 0
