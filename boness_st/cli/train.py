"""`boness-st-train`."""

import argparse
import os
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from ..checkpoints.weights import load_any
from ..detector import BoNeSSST
from ..evaluate import evaluate, load_descriptor, read_pairs
from ..image import ImageOptions
from ..matching import Extractor
from ..networks import CompactNetwork, Trainable
from ..train import PRESETS, RunOptions, report, train
from ..train.recipe import SELF_SUPERVISED
from .flags import add_device, add_options, parse, refuse_flags, run_command, with_flags
from .models import add_descriptor


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        "boness-st-train",
        description="Train a detector or the descriptor on unlabelled photographs.",
        epilog="The defaults shown are those of the preset 'default'.",
        allow_abbrev=False,
    )
    parser.add_argument("photos", nargs="+", type=Path, help="folders, or lists with a path a line")
    parser.add_argument("--output", "-o", required=True, type=Path, help="the run's folder")
    parser.add_argument(
        "--preset", choices=PRESETS, default="default", help="the recipe to start from"
    )
    parser.add_argument("--weights", help="fine-tune these: a bundled name, a file or a folder")
    parser.add_argument(
        "--teacher",
        metavar="FILE",
        help="ALIKED-n16's weights, for the presets refined and compact",
    )
    parser.add_argument(
        "--disk-teacher", metavar="FILE", help="DISK's weights, for the preset compact"
    )
    add_device(parser)
    validation = parser.add_argument_group(
        "validation by pose mAA at each report, keeping the best weights"
    )
    validation.add_argument(
        "--validate", type=Path, metavar="PAIRS", help="a pair list or a data set"
    )
    add_descriptor(validation)
    add_options(parser, "the run", RunOptions())
    add_options(parser, "the recipe", PRESETS["default"])
    add_options(parser, "labels", PRESETS["default"].labels)
    add_options(parser, "reading images", ImageOptions())
    arguments = parse(parser, argv)
    return run_command(parser.prog, lambda: _train(arguments))


def _train(arguments: argparse.Namespace) -> None:
    preset = PRESETS[arguments.preset]
    recipe = with_flags(replace(preset, labels=with_flags(preset.labels, arguments)), arguments)
    _refuse_what_refined_ignores(arguments, recipe.network)
    history = train(
        arguments.photos,
        arguments.output,
        recipe,
        with_flags(RunOptions(), arguments),
        weights=arguments.weights,
        teacher=arguments.teacher,
        disk_teacher=arguments.disk_teacher,
        device=arguments.device,
        image_options=with_flags(ImageOptions(), arguments),
        judge=_judge(arguments) if arguments.validate else None,
    )
    if os.environ.get("RANK", "0") == "0":
        print(report.describe_row(history[-1]))
        name = "Extractor('compact', {!r})" if recipe.network == "compact" else "weights={!r}"
        print("load the result with", name.format(str(arguments.output)))


def _refuse_what_refined_ignores(arguments: argparse.Namespace, network: str) -> None:
    """The recipe lets the preset's own values pass, as it cannot tell whether they were typed."""
    typed = [name for name in SELF_SUPERVISED if getattr(arguments, name, 0)]
    if typed and arguments.weights:
        network = load_any(arguments.weights)[0].name
    if typed and network == "refined":
        raise ValueError(f"refined follows its teacher, and has no use for --{typed[0]}")


def _judge(arguments: argparse.Namespace) -> Callable[[Trainable], float]:
    """A detector is judged under the chosen descriptor; the descriptor, at its trunk's points."""
    pairs, describing = read_pairs(arguments.validate), arguments.preset == "compact"
    if describing:
        refuse_flags(
            arguments, ["descriptor", "descriptor_weights"], "is for validating a detector"
        )
    given = (
        None if describing else load_descriptor(arguments.descriptor, arguments.descriptor_weights)
    )

    def pose_maa(network: Trainable) -> float:
        device = next(network.parameters()).device
        model: BoNeSSST | Extractor
        if isinstance(network, CompactNetwork):
            model = Extractor(network, device=device, weights=network.trunk)
        else:
            model = BoNeSSST(device, network)
        return evaluate([pairs], {"": model}, given, seeds=1, device=device, progress=False)[0].maa

    return pose_maa


if __name__ == "__main__":
    sys.exit(main())
