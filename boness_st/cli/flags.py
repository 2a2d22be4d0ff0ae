"""What the commands share: flags made from option classes, and errors without tracebacks."""

import argparse
import sys
import warnings
from collections.abc import Callable, Collection, Sequence
from dataclasses import fields, replace
from itertools import takewhile
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args, get_origin

import torch

from .._support.options import described_fields
from ..image import ImageOptions

T = TypeVar("T")


def add_options(
    parser: argparse.ArgumentParser, title: str, defaults: Any, *, without: Collection[str] = ()
) -> None:
    """A flag for each option of a dataclass. Only flags that are given reach the namespace."""
    group = parser.add_argument_group(title)
    for item, kind, _ in described_fields(defaults.__class__):
        if item.name in without:
            continue
        default = getattr(defaults, item.name)
        shown = "" if default is None or default is False else f" (default: {default})"
        form: dict[str, Any]
        if kind is bool:
            form = {"action": argparse.BooleanOptionalAction}
        elif get_origin(kind) is Literal:
            form = {"choices": get_args(kind)}
        else:
            form = {"type": kind, "metavar": "N" if kind is int else "X"}
        flag = "--" + item.name.replace("_", "-")
        text = (item.metadata["help"] + shown).replace("β", "beta")  # for any console
        group.add_argument(flag, default=argparse.SUPPRESS, help=text, **form)
    if isinstance(defaults, ImageOptions) and "value_range" not in without:
        group.add_argument(
            "--value-range",
            type=_value_range,
            default=argparse.SUPPRESS,
            metavar="BLACK,WHITE",
            help="the values of black and white, such as 0,4095; or auto: each image's extremes",
        )


def _value_range(text: str) -> str | tuple[float, ...]:
    try:
        return text if text == "auto" else tuple(float(part) for part in text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError("give two numbers, as in 0,4095, or auto") from None


def with_flags(defaults: T, arguments: argparse.Namespace) -> T:
    """`defaults` with the options that the user gave."""
    options: Any = defaults
    return replace(options, **given_options(type(defaults), arguments))


def parse(parser: argparse.ArgumentParser, argv: Sequence[str] | None) -> argparse.Namespace:
    """The arguments, with the flags that were typed as `given`."""
    words = sys.argv[1:] if argv is None else argv
    arguments = parser.parse_args(words)
    flags = takewhile(lambda word: word != "--", words)
    arguments.given = [word.partition("=")[0] for word in flags if word.startswith("--")]
    return arguments


def typed(arguments: argparse.Namespace, names: Collection[str]) -> list[str]:
    """The flags that were typed for any of these options."""
    return [f for f in arguments.given if f[2:].removeprefix("no-").replace("-", "_") in names]


def refuse_flags(arguments: argparse.Namespace, unused: Collection[str], why: str) -> None:
    """Raise if a flag was typed that would have no effect."""
    if flags := typed(arguments, unused):
        raise ValueError(f"{flags[0]} {why}")


def given_options(kind: type, arguments: argparse.Namespace) -> dict[str, Any]:
    """The fields of an options class that the user gave."""
    return {
        item.name: getattr(arguments, item.name) for item in fields(kind) if item.name in arguments
    }


def add_device(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", help="cpu, cuda, cuda:1 or mps (default: the best there is)")


def check_not_an_input(output: Path, *inputs: Path | None) -> None:
    """Refuse to write over a file that the command reads."""
    if output.exists() and any(path and path.exists() and path.samefile(output) for path in inputs):
        raise ValueError(f"{output} is an input, and would be written over: name another file")


def run_command(program: str, command: Callable[[], int | None]) -> int:
    """The command's exit status. An error that the user can fix is printed as one line."""

    def show(message: Warning | str, *_: object, **__: object) -> None:
        print(f"{program}: warning: {message}", file=sys.stderr)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            return command() or 0
    except (ValueError, OSError, ImportError, FloatingPointError, torch.OutOfMemoryError) as error:
        print(f"{program}: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print(f"{program}: interrupted", file=sys.stderr)
        return 130
