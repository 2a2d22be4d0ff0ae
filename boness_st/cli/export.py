"""`boness-st export`."""

import argparse
import logging
import warnings
from pathlib import Path

from ..interop import export_onnx
from .flags import check_not_an_input
from .models import add_detector, make_detector


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--output", "-o", type=Path, required=True, help="the .onnx file to write")
    add_detector(
        parser,
        without=["max_size", "tile_size", "precision", "orientation", "max_pixels", "value_range"],
    )


def run(arguments: argparse.Namespace) -> None:
    """Export the whole detector to ONNX."""
    if arguments.top_k is None or arguments.weights == "synthetic":
        raise ValueError("a graph has fixed shapes: it needs a number for --top-k, and a network")
    check_not_an_input(arguments.output, Path(arguments.weights))
    # What the exporter says of torch's own internals is of no use to our users.
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    warnings.simplefilter("ignore", FutureWarning)
    export_onnx(make_detector(arguments, "cpu"), arguments.output, arguments.top_k)
    print(f"{arguments.output}: image (B, 3, H, W) to the best {arguments.top_k} keypoints")
