"""`boness-st export`."""

import argparse
import logging
import re
import warnings
from pathlib import Path

from .._support.devices import choose_device
from .._support.options import field_names
from ..image import ImageOptions
from ..interop import export_onnx
from .flags import adder, check_not_an_input
from .models import add_descriptor, add_detector, make_model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flag = adder(parser)
    flag("--output -o", Path, "the .onnx file to write", required=True)
    add_descriptor(parser, default=None, text="also export a descriptor; compact or invariant")
    flag("--gray", bool, "the image has one channel")
    flag("--mask", bool, "add the input mask; zero excludes")
    flag("--size", _size, "fix the size, as in 640x480; --levels needs it", metavar="WxH")
    unused = "max_size", "tile_size", "precision", "backend", *field_names(ImageOptions)
    add_detector(parser, without=unused)


def _size(text: str) -> tuple[int, int]:
    if not (found := re.fullmatch(r"([0-9]+)[xX×]([0-9]+)", text)):
        raise argparse.ArgumentTypeError(f"give width and height, as in 640x480, not {text!r}")
    return int(found[1]), int(found[2])


def run(arguments: argparse.Namespace) -> None:
    """Export the whole detector to ONNX, with one of our descriptors if wanted."""
    if arguments.top_k is None or arguments.weights == "synthetic":
        raise ValueError("a graph has fixed shapes: it needs a number for --top-k, and a network")
    described = arguments.descriptor or arguments.descriptor_weights
    if described and arguments.descriptor not in ("compact", "invariant"):
        raise ValueError("of the descriptors, only compact and invariant can be exported")
    if arguments.device and choose_device(arguments.device).type != "cpu":
        warnings.warn("--device has no effect: the exported file runs on any device", stacklevel=2)
    inputs = filter(None, (arguments.weights, arguments.descriptor_weights))
    check_not_an_input(arguments.output, *map(Path, inputs))
    # What the exporter says of torch's own internals is of no use to our users.
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    warnings.simplefilter("ignore", FutureWarning)
    inputs_of = {name: getattr(arguments, name) for name in ("gray", "mask", "size")}
    export_onnx(make_model(arguments, "cpu"), arguments.output, arguments.top_k, **inputs_of)
    batch, width, height = (1, *arguments.size) if arguments.size else "BWH"
    image = f"image ({batch}, {1 if arguments.gray else 3}, {height}, {width})"
    mask = f" and mask ({batch}, 1, {height}, {width})" * arguments.mask
    print(f"{arguments.output}: {image}{mask} to the best {arguments.top_k} keypoints")
