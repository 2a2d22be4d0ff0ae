"""`boness-st evaluate`."""

import argparse
import os
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from .._support.atomic import write_atomically
from .._support.devices import Device
from .._support.extras import require
from ..checkpoints.weights import load_any
from ..detect.detector import TOP_K, BoNeSSST
from ..evaluate import (
    PEERS,
    PairSet,
    draw_curves,
    evaluate,
    load_descriptor,
    peer,
    read_pairs,
    table,
    to_json,
    warps,
)
from ..evaluate.datasets import NoDataSetError
from ..features import Extractor
from ..image import ImageOptions
from ..image.folders import no_images, walk_images
from ..matching import MatchOptions
from ..matching.options import PLAIN
from .flags import (
    add_device,
    add_options,
    check_not_an_input,
    given_options,
    refuse_flags,
    typed,
    with_flags,
)
from .models import BASELINES, add_descriptor, named_weights


def add_arguments(parser: argparse.ArgumentParser) -> None:
    cache = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "boness-st"
    parser.add_argument(
        "pairs",
        nargs="+",
        type=Path,
        help="pair lists, data sets' folders, or folders of plain images",
    )
    parser.add_argument(
        "--images", type=Path, help="the images' folder, if they are not with the rest"
    )
    parser.add_argument(
        "--detectors",
        "--weights",
        nargs="+",
        default=["shi-tomasi", "default"],
        metavar="NAME[=FILE]",
        help=f"our weights by name or path; invariant; synthetic; a baseline ({', '.join(PEERS)}), "
        "with its weights after = if offline; or LABEL=WEIGHTS. The first is the reference "
        "(default: shi-tomasi default)",
    )
    parser.add_argument(
        "--top-k",
        nargs="+",
        type=int,
        default=[TOP_K],
        metavar="K",
        help=f"(default: {TOP_K}; for plain images, {warps.TOP_K})",
    )
    parser.add_argument(
        "--seeds", type=int, default=3, metavar="N", help="RANSAC runs on each pair (default: 3)"
    )
    parser.add_argument(
        "--tune-on", type=Path, metavar="PAIRS", help="tune ratio and threshold on these first"
    )
    parser.add_argument(
        "--json", type=Path, metavar="FILE", help="write all metrics and every pair's errors"
    )
    parser.add_argument(
        "--curves", type=Path, metavar="FILE", help="draw accuracy against the error threshold"
    )
    parser.add_argument(
        "--cache",
        type=Path,
        default=cache,
        metavar="DIR",
        help="for features and scores (default: %(default)s)",
    )
    parser.add_argument(
        "--no-cache", dest="cache", action="store_const", const=None, help="keep nothing"
    )
    parser.add_argument(
        "--protocol",
        choices=["plain", "full"],
        default="plain",
        help="the paper's single fit to mutual matches, or all stages of match (default: plain)",
    )
    add_descriptor(
        parser,
        text="the descriptor that all detectors share (default: disk; for plain images, compact); "
        "with own, each uses its native one",
        more=["own"],
    )
    add_device(parser)
    add_options(parser, "reading images", ImageOptions(), without=["orientation", "max_pixels"])
    add_options(
        parser, "matching (the model and the threshold default to the set's)", MatchOptions(**PLAIN)
    )


def parse_detectors(specifications: list[str], device: Device) -> dict[str, Any]:
    """`--detectors` as `evaluate` takes them."""
    detectors: dict[str, Any] = {}
    for text in specifications:
        name, _, weights = (text, "", "") if Path(text).exists() else text.partition("=")
        if name in detectors:
            raise ValueError(f"two detectors are called {name}: write LABEL=WEIGHTS")
        if name in PEERS:
            detectors[name] = peer(name, weights or None, device)
        elif _is_invariant(weights or name):
            detectors[name] = Extractor("invariant", weights or name, device=device)
        else:
            detectors[name] = BoNeSSST(device, named_weights(weights or name))
    return detectors


def _is_invariant(weights: str) -> bool:
    return weights not in BASELINES and load_any(weights)[0].name == "invariant"


def run(arguments: argparse.Namespace) -> None:
    """Compare detectors, alone or with their descriptors, on pairs or on plain images."""
    with TemporaryDirectory() as folder:
        _run(arguments, Path(folder))


def _read_set(arguments: argparse.Namespace, path: Path, scratch: Path) -> PairSet:
    try:
        return read_pairs(path, arguments.images)
    except NoDataSetError as error:
        if arguments.images:
            raise
        if not (photos := list(walk_images(path))):
            raise ValueError(f"{no_images([path])}, and {error}") from None
    reading = with_flags(ImageOptions(), arguments)
    return warps.warped_pairs(path.resolve().name, photos, scratch, reading)


def _run(arguments: argparse.Namespace, scratch: Path) -> None:
    if arguments.curves:
        require("matplotlib", "plots")
    for output in filter(None, (arguments.json, arguments.curves)):
        check_not_an_input(output, *arguments.pairs)
    sets = [_read_set(arguments, path, scratch / str(n)) for n, path in enumerate(arguments.pairs)]
    if all(pairs.warped for pairs in sets):
        arguments.cache = None  # their files last only for this run
        arguments.top_k = arguments.top_k if typed(arguments, ["top_k"]) else [warps.TOP_K]
        if not typed(arguments, ["descriptor", "descriptor_weights"]):
            arguments.descriptor = "compact"
    else:
        refuse_flags(arguments, ["value_range"], "is for folders of plain images")
    detectors = parse_detectors(arguments.detectors, arguments.device)
    descriptor = None
    if arguments.descriptor != "own":
        descriptor = load_descriptor(arguments.descriptor, arguments.descriptor_weights)
    elif arguments.descriptor_weights:
        raise ValueError("--descriptor-weights are for a shared descriptor, and not for own")
    results = evaluate(
        sets,
        detectors,
        descriptor,
        top_k=arguments.top_k,
        seeds=arguments.seeds,
        tune_on=arguments.tune_on and read_pairs(arguments.tune_on, arguments.images),
        cache=arguments.cache and arguments.cache.expanduser(),
        device=arguments.device,
        protocol=arguments.protocol,
        **given_options(MatchOptions, arguments),
    )
    print(table(results))
    if arguments.json:
        write_atomically(arguments.json, to_json(results))
    if arguments.curves:
        draw_curves(results, arguments.curves)
