"""Run a command so that its errors and warnings are single lines, which name flags."""

import argparse
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch

from .._support import messages
from .._support.messages import say

OTHER_NAMES = {"next": "following", "map": "map_features"}
"""The flags whose arguments have other names."""
USER_ERRORS = ValueError, OSError, ImportError, FloatingPointError, torch.OutOfMemoryError


def run_command(parsers: Sequence[argparse.ArgumentParser], command: Callable[[], Any]) -> int:
    """The command's exit status."""
    program = parsers[0].prog
    for flag in (flag for parser in parsers for flag in parser._option_string_actions):
        name = flag.removeprefix("--").replace("-", "_")
        messages.flags[OTHER_NAMES.get(name, name)] = flag
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"{program}: warning: {message}")
            return command() or 0
    except USER_ERRORS as error:
        say(f"{program}: error: {error}")
        return 1
    except KeyboardInterrupt:
        say(f"{program}: interrupted")
        return 130
    finally:
        messages.flags.clear()
