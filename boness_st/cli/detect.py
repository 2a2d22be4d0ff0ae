"""`boness-st detect`, `demo` and `explain`."""

import argparse
from pathlib import Path

from .. import data
from .._support.processes import joined_processes
from ..collection import detect_collection, name_images
from ..detector import BoNeSSST
from ..image import load_image
from ..matching import Extractor
from ..pictures.draw import check_picture_path, draw_keypoints, save_picture
from .flags import check_not_an_input
from .models import add_descriptor, add_detector, make_detector, make_extractor


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "images", nargs="+", type=Path, help="image files, or folders with sub-folders"
    )
    _add_outputs(parser, picture=None)
    parser.add_argument("--root", type=Path, help="name images by their path below this folder")
    parser.add_argument(
        "--mask", type=Path, help="black excludes: a file, or a folder of <image name>.png"
    )
    add_descriptor(parser, default=None)
    add_detector(parser)


def add_demo_arguments(parser: argparse.ArgumentParser) -> None:
    _add_outputs(parser, picture=Path("demo.png"))
    add_detector(parser)
    parser.set_defaults(
        images=[data.LEFT], root=None, mask=None, descriptor=None, descriptor_weights=None
    )


def add_explain_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "image", nargs="?", type=Path, default=data.LEFT, help="(default: the demo's)"
    )
    parser.add_argument(
        "--picture", type=Path, default=Path("explain.png"), help="(default: %(default)s)"
    )
    add_detector(parser, top_k=False, without=["max_size"])


def _add_outputs(parser: argparse.ArgumentParser, picture: Path | None) -> None:
    parser.add_argument(
        "--output",
        "-o",
        type=Path,
        help="write features, in the stored pixel frame, to a .h5, .npz or .csv file",
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="replace the output instead of adding to it"
    )
    parser.add_argument(
        "--picture",
        type=Path,
        default=picture,
        help="draw one image's keypoints, coloured by predicted error",
    )


def demo(arguments: argparse.Namespace) -> int:
    """Detect on a bundled photograph, and draw the result."""
    print(f"photograph: {data.CREDIT}")
    return run(arguments)


def run(arguments: argparse.Namespace) -> int:
    """Find the keypoints of an image, or of whole folders."""
    images = name_images(arguments.images, arguments.root)
    single = len(images) == 1 and not (arguments.mask and arguments.mask.is_dir())
    if arguments.picture:
        check_picture_path(arguments.picture)
        check_not_an_input(arguments.picture, *images.values(), arguments.mask)
        if not single:
            raise ValueError("--picture draws one image, with at most one mask file")
    with joined_processes(arguments.device) as processes:
        described = arguments.descriptor or arguments.descriptor_weights
        model = (make_extractor if described else make_detector)(arguments, processes.device)
        alone = single and not (arguments.output or arguments.images[0].is_dir())
        shown = arguments.picture or alone
        if shown and processes.number == 0:
            detector = model.detector if isinstance(model, Extractor) else model
            _show(detector, next(iter(images.values())), arguments)
        if shown and not arguments.output:
            return 0
        summary = detect_collection(
            model,
            images,
            arguments.output,
            top_k=arguments.top_k,
            mask=arguments.mask,
            overwrite=arguments.overwrite,
            ranks=processes,
        )
        if processes.number > 0:
            return 0  # torchrun would kill the first process while it still writes the file
    print(
        f"{arguments.output or 'not saved (no --output)'}: {summary.keypoints} new keypoints; "
        f"images: {summary.detected} detected, {summary.done_before} done before, "
        f"{summary.failed} failed"
    )
    return int(summary.failed > 0)


def _show(detector: BoNeSSST, path: Path, arguments: argparse.Namespace) -> None:
    raster = load_image(path, detector.options)
    found = detector.detect(raster, arguments.top_k, arguments.mask)
    print(
        f"{path.name}: {len(found)} keypoints in {found.image_size[0]}x{found.image_size[1]} pixels"
    )
    if len(found):
        low, median, high = found.errors.min(), found.errors.median(), found.errors.max()
        print(f"predicted error: {low:.2f} px at best, median {median:.2f}, {high:.2f} at worst")
    if arguments.picture:
        save_picture(draw_keypoints(raster, found), arguments.picture)
        print(f"picture: {arguments.picture}")


def explain(arguments: argparse.Namespace) -> None:
    """Draw why keypoints are stable or not, and predicted against measured error."""
    from .. import train

    check_not_an_input(arguments.picture, arguments.image)
    correlation = train.explain(make_detector(arguments), arguments.image, arguments.picture)
    print(f"rank correlation of predicted and measured error: {correlation:.2f}")
    print(f"picture: {arguments.picture}")
