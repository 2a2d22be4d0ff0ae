"""`boness-st match`."""

import argparse
from dataclasses import asdict
from pathlib import Path
from typing import get_args

import numpy as np

from ..collection import match_collection
from ..image import load_image
from ..interop.colmap import CameraMode
from ..matching import MatchOptions, match
from ..pictures.draw import check_picture_path, draw_matches, save_picture
from .flags import add_options, check_not_an_input, with_flags
from .models import add_descriptor, add_detector, make_extractor


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("first", type=Path, help="an image, or a feature file from detect")
    parser.add_argument("second", nargs="?", type=Path, help="the other image")
    two = parser.add_argument_group("two images")
    two.add_argument(
        "--picture", type=Path, default=Path("matches.png"), help="(default: %(default)s)"
    )
    two.add_argument(
        "--intrinsics",
        type=float,
        nargs="+",
        metavar="X",
        help="fx fy cx cy, once for both or for each",
    )
    many = parser.add_argument_group("a feature file")
    many.add_argument(
        "--output", "-o", type=Path, help="hloc's matches (.h5) or a COLMAP database (.db)"
    )
    many.add_argument("--pairs", type=Path, help="two image names a line (default: all pairs)")
    many.add_argument("--images", type=Path, help="the images' folder, for COLMAP")
    many.add_argument(
        "--camera-mode",
        choices=get_args(CameraMode),
        default="auto",
        help="which images share a camera",
    )
    many.add_argument("--overwrite", action="store_true", help="replace the output")
    add_options(parser, "matching", MatchOptions())
    add_descriptor(parser)
    add_detector(parser)


def run(arguments: argparse.Namespace) -> None:
    """Match two images and estimate their geometry, or match a whole feature file."""
    options = with_flags(MatchOptions(), arguments)
    if arguments.second:
        if arguments.output or arguments.pairs:
            raise ValueError(
                "--output and --pairs go with a feature file; two images give a --picture"
            )
        _match_two(arguments, options)
        return
    if not arguments.output:
        raise ValueError("give two images, or a feature file and --output")
    count = match_collection(
        arguments.first,
        arguments.output,
        pairs=arguments.pairs,
        images=arguments.images,
        ratio=options.ratio,
        camera_mode=arguments.camera_mode,
        overwrite=arguments.overwrite,
        device=arguments.device,
    )
    print(f"{arguments.output}: {count} pairs matched")


def _match_two(arguments: argparse.Namespace, options: MatchOptions) -> None:
    check_picture_path(arguments.picture)
    check_not_an_input(arguments.picture, arguments.first, arguments.second)
    numbers = arguments.intrinsics or []
    if len(numbers) not in ((4, 8) if options.model == "essential" else (0,)):
        raise ValueError(
            "--model essential and --intrinsics go together: give fx fy cx cy, once or twice"
        )
    cameras = [
        [[fx, 0, cx], [0, fy, cy], [0, 0, 1]] for fx, fy, cx, cy in np.reshape(numbers, (-1, 4))
    ]
    extractor = make_extractor(arguments)
    images = [
        load_image(path, extractor.detector.options) for path in (arguments.first, arguments.second)
    ]
    first, second = map(extractor.extract, images)
    geometry = match(
        first, second, intrinsics=(cameras[0], cameras[-1]) if cameras else None, **asdict(options)
    )
    counts = " and ".join(str(features["keypoints"].shape[1]) for features in (first, second))
    print(f"{counts} keypoints, {len(geometry.matches)} matches, {geometry.inliers.sum()} inliers")
    if geometry.matrix is None:
        print(f"no {options.model} matrix: too few matches agree")
    parts = {
        f"{options.model} matrix": geometry.matrix,
        "rotation": geometry.rotation,
        "translation": geometry.translation,
    }
    for name, value in parts.items():
        if value is not None:
            print(f"{name}:\n{np.array2string(value, precision=6)}")
    save_picture(draw_matches(images[0], images[1], geometry), arguments.picture)
    print(f"picture: {arguments.picture}")
