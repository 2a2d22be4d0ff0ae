"""`boness-st match`."""

import argparse
import re
from pathlib import Path
from typing import Any, get_args

import numpy as np

from .._support.options import field_names
from .._support.processes import joined_processes
from ..collection import match_collection
from ..collection.colmap.cameras import CameraMode
from ..collection.geometry_file import check_replaceable, save_geometry
from ..detect.options import Options
from ..geometry.estimators import WARPS
from ..image import ImageOptions, load_image
from ..matching import MatchOptions, TwoViewGeometry, match
from ..pictures import DEPTHS, check_picture_path, draw_matches, save_picture, save_pixels
from . import flags, models

FOR_TWO_IMAGES = (
    "picture warped weights descriptor descriptor_weights mask distortion fisheye".split()
)
FOR_A_FILE = "pairs next neighbours map images camera_mode camera_model camera_params keep_cameras"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flag = flags.adder(parser)
    flag("first", Path, "an image, or a feature file from detect")
    flag("second", Path, "the other image", nargs="?")
    flag("--intrinsics", float, "fx fy cx cy in pixels, for all images or for each", nargs="+")
    flag("--output -o", Path, ".npz for two images; else .h5 for hloc, or .db for COLMAP")
    flag = flags.adder(two := parser.add_argument_group("two images"))
    flag("--picture", Path, "draw the matches (default: %(default)s)", default=Path("matches.png"))
    flag("--warped", Path, "write the first image in the second one's frame, for a warp")
    flag("--mask", str, "black excludes: one file, or one each; - for none", nargs="+")
    text = "OpenCV's k1 k2 p1 p2 ... for both images; or a comma-separated list for each"
    flag("--distortion", _numbers, text, nargs="+", metavar="X")
    flag("--fisheye", bool, "the coefficients are cv2.fisheye's")
    # argparse would take a list that starts with a negative number for a flag.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    models.add_descriptor(two, text="(default: invariant and, in doubt, compact)")
    flag = flags.adder(group := parser.add_argument_group("a feature file"))
    add_pair_flags(group)
    flag("--map", Path, "match to this feature file's images")
    flag("--images", Path, "the images' folder: matches are checked against the pixels")
    flag("--overwrite", bool, "replace the output, not add to it")
    add_camera_flags(group := parser.add_argument_group("a COLMAP database"))
    flags.adder(group)("--keep-cameras", bool, "with --overwrite, keep its cameras and images")
    flags.add_options(parser, "matching", MatchOptions())
    top_k = "4096 invariant ones, or 2048 others"
    models.add_detector(parser, top_k=top_k, weights="refined with compact, else default")


def add_pair_flags(group: argparse._ArgumentGroup) -> None:
    flag = flags.adder(group)
    flag("--pairs", Path, "match the two image names on each line of this file")
    flag("--next", int, "match each frame to its next N")
    flag("--neighbours", int, "match each image to its N most similar")


def add_camera_flags(group: argparse._ArgumentGroup) -> None:
    flag = flags.adder(group)
    flag("--camera-mode", get_args(CameraMode), "which images share a camera", default="auto")
    flag("--camera-model", str, "COLMAP's, such as OPENCV", metavar="NAME")
    flag("--camera-params", _numbers, "that model's, as COLMAP takes them", metavar="X,X,...")


def collection_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """`match_collection`'s arguments for the pairs and the cameras."""
    cameras = _cameras(arguments)
    if len(cameras) > 1:
        raise ValueError("--intrinsics for a feature file are four numbers, for all its images")
    names = "pairs", "neighbours", "camera_mode", "camera_model", "camera_params"
    options = {name: getattr(arguments, name) for name in names}
    return options | {"following": arguments.next, "intrinsics": cameras[0] if cameras else None}


def feature_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """`match`'s arguments for the features of two images."""
    if flags.typed(arguments, models.CHOOSE_MODEL):
        models.use_matching_defaults(arguments)
        return {"extractor": models.make_extractor(arguments)}
    top_k = {"top_k": arguments.top_k} if flags.typed(arguments, ["top_k"]) else {}
    return flags.given_options(Options, arguments) | top_k | {"device": arguments.device}


def _cameras(arguments: argparse.Namespace) -> list[np.ndarray]:
    numbers = arguments.intrinsics or []
    if len(numbers) not in (0, 4, 8):
        raise ValueError(f"--intrinsics is fx fy cx cy once or twice, not {len(numbers)} numbers")
    rows = np.reshape(numbers, (-1, 4))
    return [np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]]) for fx, fy, cx, cy in rows]


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError("give numbers with commas between them") from None


def run(arguments: argparse.Namespace) -> None:
    """Match two images and estimate their geometry, or match a whole feature file."""
    (_match_two if arguments.second else _match_file)(arguments)


def _match_file(arguments: argparse.Namespace) -> None:
    if not arguments.output:
        raise ValueError("give two images, or a feature file and --output")
    unused = [*FOR_TWO_IMAGES, *field_names(Options)]
    flags.refuse(arguments, unused, "is for two images: a feature file has been detected already")
    given = flags.given_options(MatchOptions, arguments) | collection_options(arguments)
    given |= {name: getattr(arguments, name) for name in ("images", "keep_cameras", "overwrite")}
    given["map_features"] = arguments.map
    given["top_k"] = arguments.top_k if "--top-k" in arguments.given else None
    with joined_processes(arguments.device) as processes:
        count = match_collection(arguments.first, arguments.output, ranks=processes, **given)
        if processes.number == 0:
            print(f"{arguments.output}: {count} pairs matched; {count.summary}")


def _match_two(arguments: argparse.Namespace) -> None:
    flags.refuse(arguments, FOR_A_FILE.split(), "is for a feature file, not two images")
    if arguments.output and arguments.output.suffix.lower() != ".npz":
        raise ValueError(f"--output for two images ends with .npz, unlike {arguments.output}")
    masks = [None if name == "-" else Path(name) for name in arguments.mask or ["-"]]
    lenses = arguments.distortion or [None]
    if arguments.distortion and all(len(numbers) == 1 for numbers in lenses):
        lenses = [np.ravel(lenses)]
    if len(masks) > 2 or len(lenses) > 2:
        raise ValueError("--mask and --distortion are given for both images, or once for each")
    for output in filter(None, (arguments.picture, arguments.output, arguments.warped)):
        flags.check_not_an_input(output, arguments.first, arguments.second, *masks)
    check_picture_path(arguments.picture, overwrite=arguments.overwrite)
    _check_warped(arguments)
    if arguments.output and arguments.output.exists() and not arguments.overwrite:
        check_replaceable(arguments.output)
    cameras, reading = _cameras(arguments), flags.from_flags(ImageOptions, arguments)
    first, second = load_image(arguments.first, reading), load_image(arguments.second, reading)
    geometry = match(
        first,
        second,
        intrinsics=(cameras[0], cameras[-1]) if cameras else None,
        distortion=(lenses[0], lenses[-1]) if arguments.distortion else None,
        fisheye=arguments.fisheye,
        mask=(masks[0], masks[-1]),
        **feature_options(arguments),
        **flags.given_options(MatchOptions, arguments),
    )
    if arguments.output:
        save_geometry(geometry, arguments.output)
    print_counts(geometry)
    for name in ("matrix", "rotation", "translation", "intrinsics"):
        if (value := getattr(geometry, name)) is not None:
            title = f"{geometry.model} matrix" if name == "matrix" else name
            print(f"{title}:\n{np.array2string(value, precision=6)}")
    if geometry.points3d is not None:
        print(f"{np.isfinite(geometry.points3d[:, 0]).sum()} points in 3D")
    save_picture(draw_matches(first, second, geometry), arguments.picture)
    print(f"picture: {arguments.picture}")
    if arguments.warped:
        save_pixels(np.atleast_3d(geometry.warp(first)), arguments.warped)
        print(f"warped: {arguments.warped}")


def _check_warped(arguments: argparse.Namespace) -> None:
    if not (path := arguments.warped):
        return
    if getattr(arguments, "model", None) not in WARPS:
        raise ValueError(f"--warped needs a --model that is a warp: {', '.join(WARPS)}")
    if path.suffix.lower() not in DEPTHS:
        raise ValueError(f"--warped ends with .png, .tif or .jpg, unlike {path}")
    if path.exists() and not arguments.overwrite:
        raise FileExistsError(f"{path} exists: name another file, or pass --overwrite")


def print_counts(geometry: TwoViewGeometry) -> None:
    print(f"{len(geometry.matches)} matches, {geometry.inliers.sum()} inliers")
    if geometry.confidence is not None:
        print(f"kind: {geometry.kind}; confidence: {geometry.confidence:.2f}")
    if geometry.reason:
        print(geometry.reason)
