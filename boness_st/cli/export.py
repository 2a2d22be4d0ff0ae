"""`boness-st export`."""

import argparse
import logging
import warnings
from pathlib import Path

from .._support.devices import choose_device
from ..interop import export_onnx
from .flags import check_not_an_input
from .models import add_descriptor, add_detector, make_model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--output", "-o", type=Path, required=True, help="the .onnx file to write")
    add_descriptor(parser, default=None, text="also export a descriptor; only compact can be")
    add_detector(
        parser,
        without=[
            "mask_margin",
            "max_size",
            "tile_size",
            "precision",
            "backend",
            "orientation",
            "max_pixels",
            "value_range",
        ],
    )


def run(arguments: argparse.Namespace) -> None:
    """Export the whole detector to ONNX, with the compact descriptor if wanted."""
    if arguments.top_k is None or arguments.weights == "synthetic":
        raise ValueError("a graph has fixed shapes: it needs a number for --top-k, and a network")
    if (arguments.descriptor or arguments.descriptor_weights) and arguments.descriptor != "compact":
        raise ValueError("of the descriptors, only compact can be exported: --descriptor compact")
    if arguments.device and choose_device(arguments.device).type != "cpu":
        warnings.warn("--device has no effect: the exported file runs on any device", stacklevel=2)
    inputs = filter(None, (arguments.weights, arguments.descriptor_weights))
    check_not_an_input(arguments.output, *map(Path, inputs))
    # What the exporter says of torch's own internals is of no use to our users.
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    warnings.simplefilter("ignore", FutureWarning)
    export_onnx(make_model(arguments, "cpu"), arguments.output, arguments.top_k)
    print(f"{arguments.output}: image (B, 3, H, W) to the best {arguments.top_k} keypoints")
