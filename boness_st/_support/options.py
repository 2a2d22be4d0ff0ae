"""Options are frozen dataclasses whose fields carry their help and limits.

Python checks them here and the command line builds its flags from them, so the two cannot differ.
"""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import Field, field, fields
from difflib import get_close_matches
from functools import cache
from numbers import Integral, Real
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar, Union, cast, get_args, get_origin, get_type_hints

import numpy as np

from .messages import flags

T = TypeVar("T")
Number = TypeVar("Number", int, float)


def option(default: T, help: str, *, minimum: float = -math.inf, maximum: float = math.inf) -> T:
    """A dataclass field with its help text and, for a number, its range."""
    return field(default=default, metadata={"help": help, "limits": (minimum, maximum)})


@cache
def described_fields(options: Any) -> list[tuple[Field[Any], Any, bool]]:
    """Each `option` of a dataclass, with its type and whether it may also be None."""
    hints, described = get_type_hints(options), []
    for item in fields(options):
        if "help" in item.metadata:
            kind = hints[item.name]
            optional = get_origin(kind) in (Union, UnionType) and NoneType in get_args(kind)
            described.append((item, get_args(kind)[0] if optional else kind, optional))
    return described


def check_options(options: object) -> None:
    """Raise for a field of the wrong type or out of range. NumPy's numbers become Python's."""
    for item, kind, optional in described_fields(cast(Any, type(options))):
        name, value = item.name, getattr(options, item.name)
        if value is None and optional:
            continue
        if choices := get_origin(kind) is Literal and get_args(kind):
            if not isinstance(value, str) or value not in choices:
                raise ValueError(
                    f"{flags.get(name, name)} must be one of {', '.join(choices)}, not {value!r}"
                )
        elif kind is bool:
            if not isinstance(value, bool | np.bool_):
                raise TypeError(f"{flags.get(name, name)} must be True or False, not {value!r}")
            object.__setattr__(options, name, bool(value))
        elif kind in (int, float):
            limits = item.metadata["limits"]
            object.__setattr__(options, name, check_number(name, value, kind, *limits))


def check_number(
    name: str,
    value: object,
    kind: type[Number],
    minimum: float = -math.inf,
    maximum: float = math.inf,
) -> Number:
    """`value` as a Python `kind` (int or float), if it is one and lies within the limits."""
    if isinstance(value, bool) or not isinstance(value, Integral if kind is int else Real):
        wanted = "a whole number" if kind is int else "a number"
        raise TypeError(f"{flags.get(name, name)} must be {wanted}, not {value!r}")
    number = kind(cast(float, value))
    # torch.compile cannot trace `isfinite` of a top_k that varies between calls.
    if not ((kind is int or math.isfinite(number)) and minimum <= number <= maximum):
        limits = f"from {minimum} to {maximum}"
        if maximum == math.inf:
            limits = f"finite and at least {minimum}"
        raise ValueError(f"{flags.get(name, name)} must be {limits}, not {value!r}")
    return number


def check_count(name: str, value: object, minimum: int = 0) -> int | None:
    """A whole number from `minimum` on, or None."""
    return None if value is None else check_number(name, value, int, minimum)


def field_names(options: Any) -> list[str]:
    return [item.name for item in fields(options)]


def check_names(
    function: str, given: Iterable[str], known: Collection[str], hints: Mapping[str, str]
) -> None:
    """Raise for an option that `function` lacks, and say what to write instead."""
    for name in given:
        if name not in known:
            similar = get_close_matches(name, known, 1)
            remedy = f"did you mean {similar[0]}?" if similar else f"it has {', '.join(known)}"
            raise TypeError(f"{function} has no option {name}: {hints.get(name, remedy)}")
