"""`boness-st-train`."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from ..evaluate import evaluate, load_descriptor, read_pairs
from ..image import ImageOptions
from ..networks import Trainable
from ..train import PRESETS, RunOptions, report
from ..train.loop import Validator
from ..train.recipe import flattened, with_values
from ..train.run import plan_run
from ..train.tasks.base import Inputs, Task
from . import errors, flags, models

DESCRIPTOR_FLAGS = "descriptor", "descriptor_weights"


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        "boness-st-train",
        description="Train a detector or the descriptor on unlabelled photographs.",
        epilog="The defaults shown are those of the preset 'default'.",
        allow_abbrev=False,
    )
    flag = flags.adder(parser)
    flag("photos", Path, "folders, or lists with a path a line", nargs="+")
    flag("--output -o", Path, "the run's folder", required=True)
    flag(
        "--preset",
        PRESETS,
        "the recipe to start from (default: that of --weights)",
        default="default",
    )
    flag("--weights", str, "fine-tune these: a bundled name, a file or a folder")
    flag("--teacher", str, "ALIKED-n16's weights, for the presets refined and compact")
    flag("--disk-teacher", str, "DISK's weights, for the preset compact")
    flags.add_device(parser)
    validation = parser.add_argument_group("validation by pose mAA, which keeps the best weights")
    flags.adder(validation)("--validate", Path, "a pair list or a data set", metavar="PAIRS")
    models.add_descriptor(validation)
    flags.add_options(parser, "the run", RunOptions())
    flags.add_options(parser, "the recipe", PRESETS["default"])
    flags.add_options(parser, "labels", PRESETS["default"].labels)
    flags.add_options(parser, "reading images", ImageOptions())
    arguments = flags.parse(parser, argv)
    return errors.run_command([parser], lambda: _train(arguments))


def _train(arguments: argparse.Namespace) -> None:
    preset = PRESETS[arguments.preset]
    chosen = {name: getattr(arguments, name) for name in flattened(preset) if name in arguments}
    inputs = Inputs(arguments.weights, arguments.teacher, arguments.disk_teacher)
    options = flags.from_flags(RunOptions, arguments)
    reading = flags.from_flags(ImageOptions, arguments)
    run = plan_run(arguments.output, with_values(preset, chosen), chosen, inputs, options)
    validator = _validator(arguments, run.task)
    history = run.start(arguments.photos, arguments.device, reading, validator)
    if os.environ.get("RANK", "0") == "0":
        print(report.describe_row(history[-1]))
        print("load the result with", run.task.usage.format(str(arguments.output)))


def _validator(arguments: argparse.Namespace, task: Task) -> Validator | None:
    if not arguments.validate:
        for flag in flags.typed(arguments, DESCRIPTOR_FLAGS):
            warnings.warn(f"{flag} has no effect without --validate", stacklevel=2)
        return None
    pairs, descriptor = read_pairs(arguments.validate), None
    if task.has_descriptor:
        flags.refuse(arguments, DESCRIPTOR_FLAGS, "is for validating a detector")
    else:
        descriptor = load_descriptor(arguments.descriptor, arguments.descriptor_weights)

    def pose_maa(network: Trainable) -> float:
        models, device = {"": task.model(network)}, next(network.parameters()).device
        return evaluate([pairs], models, descriptor, seeds=1, device=device, progress=False)[0].maa

    return pose_maa


if __name__ == "__main__":
    sys.exit(main())
