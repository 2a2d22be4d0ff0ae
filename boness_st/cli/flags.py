"""What the commands share: their flags, the models that those choose, and one-line errors."""

import argparse
import re
import sys
import warnings
from collections.abc import Callable, Collection, Sequence
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import Any, TypeVar, get_args

import torch

from .._support import progress
from .._support.options import described_fields, field_names
from .._support.progress import say
from ..image import ImageOptions

T = TypeVar("T")

FLAG_NAMES = {"following": "next", "map_features": "map"}
"""The arguments whose flags have other names."""


def adder(parser: argparse._ActionsContainer) -> Callable[..., None]:
    """A function that adds a flag by its names, its type or its choices, and its help."""

    def add(names: str, kind: Any, text: str, **more: Any) -> None:
        if kind is bool:
            more.setdefault("action", "store_true")
        elif callable(kind):
            shown = {int: "N", float: "X"}.get(kind)
            more = {"type": kind, "metavar": shown} | more
        else:
            more["choices"] = kind
        parser.add_argument(*names.split(), help=text, **more)

    return add


def add_options(
    parser: argparse.ArgumentParser, title: str, defaults: Any, *, without: Collection[str] = ()
) -> None:
    """A flag for each option of a dataclass. Only flags that are given reach the namespace."""
    flag = partial(adder(parser.add_argument_group(title)), default=argparse.SUPPRESS)
    for item, kind, _ in described_fields(defaults.__class__):
        default = getattr(defaults, item.name)
        shown = "" if default is None or default is False else f" (default: {default})"
        text = (item.metadata["help"] + shown).replace("β", "beta")  # for any console
        more = {"action": argparse.BooleanOptionalAction} if kind is bool else {}
        if item.name not in without:
            flag("--" + item.name.replace("_", "-"), get_args(kind) or kind, text, **more)
    if isinstance(defaults, ImageOptions) and "value_range" not in without:
        text = "the values of black and white, such as 0,4095; or auto: each image's extremes"
        flag("--value-range", _value_range, text, metavar="BLACK,WHITE")


def _value_range(text: str) -> str | tuple[float, ...]:
    try:
        return text if text == "auto" else tuple(float(part) for part in text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError("give two numbers, as in 0,4095, or auto") from None


def from_flags(kind: type[T], arguments: argparse.Namespace) -> T:
    """An options class, with the fields that the user gave."""
    return kind(**given_options(kind, arguments))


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


def refuse(arguments: argparse.Namespace, unused: Collection[str], why: str) -> None:
    """Raise if a flag was typed that would have no effect."""
    if flags := typed(arguments, unused):
        raise ValueError(f"{flags[0]} {why}")


def given_options(kind: type, arguments: argparse.Namespace) -> dict[str, Any]:
    """The fields of an options class that the user gave."""
    return {name: getattr(arguments, name) for name in field_names(kind) if name in arguments}


def add_device(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", help="cpu, cuda, cuda:1 or mps (default: the best there is)")


def check_not_an_input(output: Path, *inputs: Path | None) -> None:
    """Refuse to write over a file that the command reads."""
    if output.exists() and any(path and path.exists() and path.samefile(output) for path in inputs):
        raise ValueError(f"{output} is an input, and would be written over: name another file")


def with_flag_names(message: str, flags: Collection[str]) -> str:
    """Turn arguments, such as `top_k=` or `overwrite=True`, into those of `flags` that set them."""

    def translate(found: re.Match[str]) -> str:
        flag = "--" + FLAG_NAMES.get(found[1], found[1]).replace("_", "-")
        value = re.sub(r"^True$|[()' ]", "", found[2] or "")
        return f"{flag} {value}".strip() if flag in flags else found[0]

    assigned = r"=(True|'\w+'|\([^()]*\))?(?![\w/]|\.\w)"
    return re.sub(rf"(?<!\S)(\w+)(?:{assigned}|(?= must be ))", translate, message)


def run_command(parsers: Sequence[argparse.ArgumentParser], command: Callable[[], Any]) -> int:
    """The command's exit status. An error that the user can fix is printed as one line."""
    flags = {flag for parser in parsers for flag in parser._option_string_actions}
    earlier, program = progress.wording, parsers[0].prog
    progress.wording = partial(with_flag_names, flags=flags)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"{program}: warning: {message}")
            return command() or 0
    except (ValueError, OSError, ImportError, FloatingPointError, torch.OutOfMemoryError) as error:
        say(f"{program}: error: {error}")
        return 1
    except KeyboardInterrupt:
        say(f"{program}: interrupted")
        return 130
    finally:
        progress.wording = earlier
