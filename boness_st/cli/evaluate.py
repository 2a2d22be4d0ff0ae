"""`boness-st evaluate`."""

import argparse
import os
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from .._support.devices import Device
from .._support.extras import require
from .._support.files import write_atomically
from ..checkpoints.weights import load_any
from ..detect.detector import TOP_K, BoNeSSST
from ..evaluate import PEERS, PairSet, evaluate, load_descriptor, peer, read_pairs, report, warps
from ..evaluate.datasets import NoDataSetError
from ..features import Extractor
from ..image import ImageOptions
from ..image.folders import no_images, walk_images
from ..matching import MatchOptions
from ..matching.options import PLAIN
from . import flags, models


def add_arguments(parser: argparse.ArgumentParser) -> None:
    cache = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "boness-st"
    flag = flags.adder(parser)
    flag("pairs", Path, "pair lists, data sets' folders, or folders of plain images", nargs="+")
    flag("--images", Path, "the images' folder, if they are not with the rest")
    text = (
        f"our weights by name or path; invariant; synthetic; a baseline ({', '.join(PEERS)}), "
        "with its weights after = if offline; or LABEL=WEIGHTS. The first is the reference "
        "(default: shi-tomasi default)"
    )
    detectors = ["shi-tomasi", "default"]
    flag("--detectors --weights", str, text, nargs="+", default=detectors, metavar="NAME[=FILE]")
    text = f"keypoints (default: {TOP_K}; for plain images, {warps.TOP_K})"
    flag("--top-k", int, text, nargs="+", default=[TOP_K])
    flag("--seeds", int, "RANSAC runs on each pair (default: 3)", default=3)
    flag("--tune-on", Path, "tune ratio and threshold on these first", metavar="PAIRS")
    flag("--json", Path, "write all metrics and every pair's errors")
    flag("--curves", Path, "draw accuracy against the error threshold")
    flag("--cache", Path, "a folder for features and scores (default: %(default)s)", default=cache)
    flag("--no-cache", bool, "keep nothing", dest="cache", action="store_const", const=None)
    text = "the paper's single fit to mutual matches, or all stages of match (default: plain)"
    flag("--protocol", ["plain", "full"], text, default="plain")
    text = "for all detectors (default: disk; for plain images, compact); or each one's own"
    models.add_descriptor(parser, text=text, more=["own"])
    flags.add_device(parser)
    fixed = "orientation", "max_pixels"
    flags.add_options(parser, "reading images", ImageOptions(), without=fixed)
    flags.add_options(parser, "matching (model and threshold are the set's)", MatchOptions(**PLAIN))


def parse_detectors(specifications: list[str], device: Device) -> dict[str, Any]:
    """`--detectors` as `evaluate` takes them."""
    detectors: dict[str, Any] = {}
    for text in specifications:
        name, _, weights = (text, "", "") if Path(text).exists() else text.partition("=")
        ours = weights or name
        if name in detectors:
            raise ValueError(f"two detectors are called {name}: write LABEL=WEIGHTS")
        if name in PEERS:
            detectors[name] = peer(name, weights or None, device)
        elif ours not in models.BASELINES and load_any(ours)[0].name == "invariant":
            detectors[name] = Extractor("invariant", ours, device=device)
        else:
            detectors[name] = BoNeSSST(device, models.named_weights(ours))
    return detectors


def _read_set(arguments: argparse.Namespace, path: Path, scratch: Path) -> PairSet:
    try:
        return read_pairs(path, arguments.images)
    except NoDataSetError as error:
        if arguments.images:
            raise
        if not (photos := list(walk_images(path))):
            raise ValueError(f"{no_images([path])}, and {error}") from None
    reading = flags.from_flags(ImageOptions, arguments)
    return warps.warped_pairs(path.resolve().name, photos, scratch, reading)


def run(arguments: argparse.Namespace) -> None:
    """Compare detectors, alone or with their descriptors, on pairs or on plain images."""
    with TemporaryDirectory() as folder:
        _run(arguments, Path(folder))


def _run(arguments: argparse.Namespace, scratch: Path) -> None:
    if arguments.curves:
        require("matplotlib", "plots")
    for output in filter(None, (arguments.json, arguments.curves)):
        flags.check_not_an_input(output, *arguments.pairs)
    sets = [_read_set(arguments, path, scratch / str(n)) for n, path in enumerate(arguments.pairs)]
    if all(pairs.warped for pairs in sets):
        arguments.cache = None  # their files last only for this run
        arguments.top_k = arguments.top_k if flags.typed(arguments, ["top_k"]) else [warps.TOP_K]
        if not flags.typed(arguments, ["descriptor", "descriptor_weights"]):
            arguments.descriptor = "compact"
    else:
        flags.refuse(arguments, ["value_range"], "is for folders of plain images")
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
        **flags.given_options(MatchOptions, arguments),
    )
    print(report.table(results))
    if arguments.json:
        write_atomically(arguments.json, report.to_json(results))
    if arguments.curves:
        report.draw_curves(results, arguments.curves)
