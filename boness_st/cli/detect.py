"""`boness-st detect` and `explain`."""

import argparse
from functools import partial
from pathlib import Path

from .. import data
from .._support.processes import joined_processes
from ..collection import detect_collection, name_images
from ..detect.detection import Detection
from ..detect.detector import BoNeSSST
from ..image import Raster, load_image
from ..pictures import check_is_ours, check_picture_path, draw_keypoints, save_picture
from . import flags, models


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flag = flags.adder(parser)
    flag("images", Path, "image files, or folders with sub-folders", nargs="+")
    add_outputs(parser, picture=None)
    flag("--root", Path, "name images by their path below this folder")
    flag("--mask", Path, "black excludes: a file, or a folder of COLMAP's masks")
    models.add_descriptor(parser, None, "describe keypoints too, for matching: invariant is best")
    models.add_detector(parser)


def add_explain_arguments(parser: argparse.ArgumentParser) -> None:
    flag = flags.adder(parser)
    flag("image", Path, "(default: the demo's)", nargs="?", default=data.LEFT)
    flag("--picture", Path, "(default: %(default)s)", default=Path("explain.png"))
    flag("--overwrite", bool, "replace a picture that is not ours")
    models.add_detector(parser, top_k=None, without=["mask_margin", "max_size"])


def add_outputs(parser: argparse.ArgumentParser, picture: Path | None) -> None:
    flag = flags.adder(parser)
    flag("--output -o", Path, "write features, in the stored pixel frame, to .h5, .npz or .csv")
    flag("--overwrite", bool, "replace the output instead of adding to it")
    flag("--picture", Path, "draw one image's keypoints, coloured by error", default=picture)


def run(arguments: argparse.Namespace) -> int:
    """Find the keypoints of an image, or of whole folders."""
    images = name_images(arguments.images, arguments.root)
    single = len(images) == 1 and not (arguments.mask and arguments.mask.is_dir())
    if arguments.picture:
        flags.check_not_an_input(arguments.picture, *images.values(), arguments.mask)
        check_picture_path(arguments.picture, overwrite=arguments.overwrite)
        if not single:
            raise ValueError("--picture draws one image, with at most one mask file")
    models.use_stored_features(arguments, None if arguments.overwrite else arguments.output)
    with joined_processes(arguments.device) as processes:
        model = models.make_model(arguments, processes.device)
        detector = model.detector
        alone = single and not (arguments.output or arguments.images[0].is_dir())
        shown, path = arguments.picture or alone, next(iter(images.values()))
        if shown and not arguments.output:
            if processes.number == 0:
                _detect_and_show(detector, path, arguments)
            return 0
        summary = detect_collection(
            model,
            images,
            arguments.output,
            top_k=arguments.top_k,
            mask=arguments.mask,
            overwrite=arguments.overwrite,
            ranks=processes,
            show=partial(show, path, arguments.picture) if shown else None,
        )
        if processes.number > 0:
            return 0  # torchrun would kill the first process while it still writes the file
        if shown and summary.done_before:
            _detect_and_show(detector, path, arguments)
    print(
        f"{arguments.output or 'not saved (no --output)'}: {summary.keypoints} new keypoints; "
        f"images: {summary.detected} detected, {summary.done_before} done before, "
        f"{summary.failed} failed"
    )
    return int(summary.failed > 0)


def _detect_and_show(detector: BoNeSSST, path: Path, arguments: argparse.Namespace) -> None:
    raster = load_image(path, detector.options)
    show(path, arguments.picture, raster, detector.detect(raster, arguments.top_k, arguments.mask))


def show(path: Path, picture: Path | None, raster: Raster, found: Detection) -> None:
    print("{}: {} keypoints in {}x{} pixels".format(path.name, len(found), *found.image_size))
    if len(found):
        low, median, high = found.errors.min(), found.errors.median(), found.errors.max()
        print(f"predicted error: {low:.2f} px at best, median {median:.2f}, {high:.2f} at worst")
    if picture:
        save_picture(draw_keypoints(raster, found), picture)
        print(f"picture: {picture}")


def explain(arguments: argparse.Namespace) -> None:
    """Draw why keypoints are stable or not, and predicted against measured error."""
    from .. import train

    flags.check_not_an_input(arguments.picture, arguments.image)
    if not arguments.overwrite:
        check_is_ours(arguments.picture)
    correlation = train.explain(models.make_detector(arguments), arguments.image, arguments.picture)
    print(f"rank correlation of predicted and measured error: {correlation:.2f}")
    print(f"picture: {arguments.picture}")
