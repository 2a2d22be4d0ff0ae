"""`boness-st`."""

import argparse
from collections.abc import Callable, Sequence

from .. import __version__
from . import demo, detect, errors, evaluate, export, flags, match, reconstruct

AddArguments = Callable[[argparse.ArgumentParser], None]
Run = Callable[[argparse.Namespace], int | None]

COMMANDS: dict[str, tuple[AddArguments, Run]] = {
    "demo": (demo.add_arguments, demo.run),
    "detect": (detect.add_arguments, detect.run),
    "match": (match.add_arguments, match.run),
    "reconstruct": (reconstruct.add_arguments, reconstruct.run),
    "localize": (reconstruct.add_localize_arguments, reconstruct.run_localize),
    "evaluate": (evaluate.add_arguments, evaluate.run),
    "explain": (detect.add_explain_arguments, detect.explain),
    "export": (export.add_arguments, export.run),
}


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        "boness-st", description="Find the keypoints from which two-view geometry is most accurate."
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (add_arguments, run) in COMMANDS.items():
        # An abbreviation that works today would break when a flag is added.
        command = commands.add_parser(name, help=run.__doc__, allow_abbrev=False)
        command.description = run.__doc__
        add_arguments(command)
    arguments = flags.parse(parser, argv)
    parsers = [parser, *commands.choices.values()]
    return errors.run_command(parsers, lambda: COMMANDS[arguments.command][1](arguments))
