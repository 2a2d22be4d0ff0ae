"""Add flags to a command, and read them."""

import argparse
import sys
from collections.abc import Callable, Collection, Sequence
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import Any, TypeVar, get_args

from .._support.options import described_fields, field_names
from ..image import ImageOptions

T = TypeVar("T")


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
        text = "black and white, such as 0,4095; auto: each image's own; full: its type's"
        flag("--value-range", _value_range, text, metavar="BLACK,WHITE")


def _value_range(text: str) -> str | tuple[float, ...]:
    try:
        return text if text in ("auto", "full") else tuple(float(part) for part in text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(
            "give two numbers, as in 0,4095, or auto or full"
        ) from None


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
