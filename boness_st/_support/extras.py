"""Optional packages, imported when they are used."""

from importlib import import_module
from typing import Any


def require(module: str, extra: str) -> Any:
    """Import `module`, or say which of our extras installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module.split('.')[0]}, which the extra '{extra}' installs: "
            f"pip install 'boness-st[{extra}]' (in a clone: pip install '.[{extra}]'). {error}"
        ) from error
