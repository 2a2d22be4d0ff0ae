"""Describe the public names and flags. `python surface.py` prints what a release is to keep."""

import argparse
import inspect
import json
from contextlib import suppress
from importlib import import_module
from unittest import mock

PACKAGES = [
    "",
    ".collection",
    ".evaluate",
    ".image",
    ".interop",
    ".matching",
    ".networks",
    ".pictures",
    ".train",
]
SHOWN_IN_THE_MANUAL = {
    "boness_st.cli.main": ["main"],
    "boness_st.cli.train": ["main"],
    "boness_st.data": ["LEFT", "RIGHT", "INTRINSICS"],
}


def plain(default):
    """A default that JSON can hold; of any other, only that there is one."""
    simple = isinstance(default, str | int | float | tuple | list | None)
    return json.loads(json.dumps(default)) if simple else "..."


def parameters(function):
    """Each parameter as `name`, `name=default`, `*name` if keyword-only, or `**`."""
    described = []
    for p in inspect.signature(function).parameters.values():
        default = "" if p.default is p.empty else f"={plain(p.default)!r}"
        name = "*" * (p.kind is p.KEYWORD_ONLY) + p.name + default
        described.append("**" if p.kind is p.VAR_KEYWORD else name)
    return " ".join(text.replace(" ", "") for text in described)


def names():
    """Every public name and member, with its parameters if it takes any."""
    modules = {f"boness_st{p}": import_module(f"boness_st{p}").__all__ for p in PACKAGES}
    found = {}
    for module, exported in (modules | SHOWN_IN_THE_MANUAL).items():
        for name in exported:
            value = getattr(import_module(module), name)
            members = {f"{module}.{name}": value}
            for kind in getattr(value, "__mro__", ()):
                if kind.__module__.startswith("boness_st"):
                    own = [member for member in vars(kind) if not member.startswith("_")]
                    members |= {f"{module}.{name}.{m}": getattr(value, m) for m in own}
            for key, member in members.items():
                found[key] = ""
                with suppress(TypeError, ValueError):  # a constant has no signature
                    found[key] = parameters(member)
    return found


def flags():
    """Every flag of every command, with its default and its choices."""
    parsers = {}
    for module in ("main", "train"):
        stop = mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True)
        with stop as parse, suppress(SystemExit):
            parse.side_effect = SystemExit
            import_module(f"boness_st.cli.{module}").main([])
        parsers[module] = parse.call_args.args[0]
    parsers |= parsers["main"]._subparsers._group_actions[0].choices
    return {
        f"{command} {flag}": [plain(action.default), sorted(action.choices or [])]
        for command, parser in parsers.items()
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }


if __name__ == "__main__":
    lines = (
        f"{json.dumps(key)}: {json.dumps(value)}" for key, value in (names() | flags()).items()
    )
    print("{\n" + ",\n".join(lines) + "\n}")
