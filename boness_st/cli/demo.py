"""`boness-st demo`."""

import argparse
from pathlib import Path

import numpy as np

from .. import data
from ..checkpoints.weights import BUNDLED_DESCRIPTOR, MATCH_WEIGHTS
from ..detect.options import Options
from ..evaluate.metrics import Pose, pose_errors
from ..matching import Extractor, match
from ..pictures import check_picture_path, draw_matches, save_picture
from . import detect
from .flags import add_detector, adder, check_not_an_input, given_options, named_weights
from .match import print_counts


def add_arguments(parser: argparse.ArgumentParser) -> None:
    detect.add_outputs(parser, picture=Path("demo.png"))
    adder(parser)("--matches", Path, "draw the matches (default: as the picture, with -matches)")
    add_detector(parser, weights="default for the keypoints, refined for the pose")
    parser.set_defaults(images=[data.LEFT], find_rotations=False)
    parser.set_defaults(**dict.fromkeys(("root", "mask", "descriptor", "descriptor_weights")))


def run(arguments: argparse.Namespace) -> int:
    """Detect on a bundled photograph, match it to its pair, and compare the pose with the truth."""
    picture = arguments.matches or arguments.picture.with_stem(f"{arguments.picture.stem}-matches")
    check_picture_path(picture)
    check_not_an_input(picture, data.LEFT, data.RIGHT)
    print(f"photographs: {data.CREDIT}")
    if status := detect.run(arguments):
        return status
    weights = named_weights(arguments.weights) if "--weights" in arguments.given else MATCH_WEIGHTS
    options = given_options(Options, arguments) | {"top_k": arguments.top_k}
    extractor = Extractor(BUNDLED_DESCRIPTOR, device=arguments.device, weights=weights, **options)
    images = data.LEFT, data.RIGHT
    geometry = match(*images, "essential", intrinsics=data.INTRINSICS, extractor=extractor)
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
