"""`boness-st match`."""

import argparse
import re
from dataclasses import fields
from pathlib import Path
from typing import get_args

import numpy as np

from .._support.processes import joined_processes
from ..collection import match_collection
from ..collection.colmap.cameras import CameraMode
from ..collection.geometry_file import check_replaceable, save_geometry
from ..detect.options import Options
from ..image import load_image
from ..matching import MatchOptions, TwoViewGeometry, match
from ..pictures.draw import check_picture_path, draw_matches, save_picture
from .flags import add_options, check_not_an_input, given_options, refuse_flags
from .models import add_descriptor, add_detector, make_extractor, use_matching_defaults

FOR_TWO_IMAGES = "picture weights descriptor descriptor_weights mask distortion fisheye".split()
FOR_A_FILE = (
    "pairs next neighbours map images camera_mode camera_model camera_params keep_cameras".split()
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("first", type=Path, help="an image, or a feature file from detect")
    parser.add_argument("second", nargs="?", type=Path, help="the other image")
    parser.add_argument(
        "--intrinsics",
        type=float,
        nargs="+",
        metavar="X",
        help="fx fy cx cy in pixels, once for all images, or for each of two",
    )
    parser.add_argument(
        "--output",
        "-o",
        type=Path,
        help="for two images a .npz file; for a feature file hloc's matches (.h5) or a COLMAP "
        "database (.db)",
    )
    two = parser.add_argument_group("two images")
    two.add_argument(
        "--picture", type=Path, default=Path("matches.png"), help="(default: %(default)s)"
    )
    two.add_argument(
        "--mask",
        nargs="+",
        metavar="FILE",
        help="black excludes: one file, or one each; - for none",
    )
    two.add_argument(
        "--distortion",
        nargs="+",
        type=_numbers,
        metavar="X",
        help="OpenCV's coefficients k1 k2 p1 p2 ... for both images; "
        "or a comma-separated list for each",
    )
    two.add_argument("--fisheye", action="store_true", help="the coefficients are cv2.fisheye's")
    # argparse would take a list that starts with a negative number for a flag.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    add_descriptor(
        two, text="the descriptor (default: compact; disk if only --descriptor-weights is given)"
    )
    many = parser.add_argument_group("a feature file")
    many.add_argument("--pairs", type=Path, help="two image names a line (default: all pairs)")
    many.add_argument("--next", type=int, metavar="N", help="match each frame to its next N")
    many.add_argument(
        "--neighbours", type=int, metavar="N", help="match each image to its N most similar"
    )
    many.add_argument("--map", type=Path, metavar="FILE", help="match to this file's images")
    many.add_argument(
        "--images", type=Path, help="the images' folder: matches are checked against the pixels"
    )
    many.add_argument("--overwrite", action="store_true", help="replace the output, not add to it")
    colmap = parser.add_argument_group("a COLMAP database")
    colmap.add_argument(
        "--camera-mode",
        choices=get_args(CameraMode),
        default="auto",
        help="which images share a camera",
    )
    colmap.add_argument("--camera-model", metavar="NAME", help="COLMAP's, such as OPENCV")
    colmap.add_argument(
        "--camera-params",
        type=_numbers,
        metavar="X,X,...",
        help="that model's, as COLMAP takes them",
    )
    colmap.add_argument(
        "--keep-cameras", action="store_true", help="with --overwrite, keep its cameras and images"
    )
    add_options(parser, "matching", MatchOptions())
    add_detector(parser, weights="refined with compact, default with other descriptors")


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError("give numbers with commas between them") from None


def run(arguments: argparse.Namespace) -> None:
    """Match two images and estimate their geometry, or match a whole feature file."""
    numbers = arguments.intrinsics or []
    if len(numbers) not in (0, 4, 8):
        raise ValueError(
            f"--intrinsics takes fx fy cx cy, once or for each image, not {len(numbers)} numbers"
        )
    if getattr(arguments, "model", "") == "essential" and not numbers:
        raise ValueError("--model essential needs --intrinsics fx fy cx cy")
    rows = np.reshape(numbers, (-1, 4))
    cameras = [np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]]) for fx, fy, cx, cy in rows]
    (_match_two if arguments.second else _match_file)(arguments, cameras)


def _match_file(arguments: argparse.Namespace, cameras: list[np.ndarray]) -> None:
    if not arguments.output:
        raise ValueError("give two images, or a feature file and --output")
    unused = [*FOR_TWO_IMAGES, *(item.name for item in fields(Options))]
    refuse_flags(arguments, unused, "is for two images: a feature file has been detected already")
    if len(cameras) > 1:
        raise ValueError("--intrinsics for a feature file are four numbers, for all its images")
    with joined_processes(arguments.device) as processes:
        count = match_collection(
            arguments.first,
            arguments.output,
            pairs=arguments.pairs,
            following=arguments.next,
            neighbours=arguments.neighbours,
            map_features=arguments.map,
            top_k=arguments.top_k if "--top-k" in arguments.given else None,
            intrinsics=cameras[0] if cameras else None,
            images=arguments.images,
            camera_mode=arguments.camera_mode,
            camera_model=arguments.camera_model,
            camera_params=arguments.camera_params,
            keep_cameras=arguments.keep_cameras,
            overwrite=arguments.overwrite,
            ranks=processes,
            **given_options(MatchOptions, arguments),
        )
        if processes.number == 0:
            print(f"{arguments.output}: {count} pairs matched; {count.summary}")


def _match_two(arguments: argparse.Namespace, cameras: list[np.ndarray]) -> None:
    refuse_flags(arguments, FOR_A_FILE, "goes with a feature file, and not with two images")
    if arguments.output and arguments.output.suffix.lower() != ".npz":
        raise ValueError(f"--output for two images ends with .npz, unlike {arguments.output}")
    masks = [None if name == "-" else Path(name) for name in arguments.mask or ["-"]]
    lenses = arguments.distortion or [None]
    if arguments.distortion and all(len(numbers) == 1 for numbers in lenses):
        lenses = [np.ravel(lenses)]
    if len(masks) > 2 or len(lenses) > 2:
        raise ValueError(
            "--mask and --distortion are each given once for both images, or once for each"
        )
    check_picture_path(arguments.picture)
    for output in filter(None, (arguments.picture, arguments.output)):
        check_not_an_input(output, arguments.first, arguments.second, *masks)
    if arguments.output and arguments.output.exists() and not arguments.overwrite:
        check_replaceable(arguments.output)
    use_matching_defaults(arguments)
    options, extractor = given_options(MatchOptions, arguments), make_extractor(arguments)
    first, second = (
        load_image(path, extractor.detector.options) for path in (arguments.first, arguments.second)
    )
    intrinsics = (cameras[0], cameras[-1]) if cameras else None
    if "--top-k" in arguments.given:
        options["top_k"] = arguments.top_k
    geometry = match(
        first,
        second,
        intrinsics=intrinsics,
        distortion=(lenses[0], lenses[-1]) if arguments.distortion else None,
        fisheye=arguments.fisheye,
        mask=(masks[0], masks[-1]),
        extractor=extractor,
        **options,
    )
    if arguments.output:
        save_geometry(geometry, arguments.output)
    print_counts(geometry)
    parts = {
        f"{geometry.model} matrix": geometry.matrix,
        "rotation": geometry.rotation,
        "translation": geometry.translation,
    }
    for name, value in parts.items():
        if value is not None:
            print(f"{name}:\n{np.array2string(value, precision=6)}")
    save_picture(draw_matches(first, second, geometry), arguments.picture)
    print(f"picture: {arguments.picture}")


def print_counts(geometry: TwoViewGeometry) -> None:
    print(f"{len(geometry.matches)} matches, {geometry.inliers.sum()} inliers")
    if geometry.reason:
        print(geometry.reason)
