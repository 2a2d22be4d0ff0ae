"""Optional packages, imported when they are used."""

from importlib import import_module
from typing import Any


def require(module: str, extra: str, name: str | None = None) -> Any:
    """Import `module`, or one `name` from it. If that fails, say which of our extras helps."""
    package = module.split(".")[0]
    try:
        imported = import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {package}, which the extra '{extra}' installs: "
            f"pip install 'boness-st[{extra}]' (in a clone: pip install '.[{extra}]'). {error}"
        ) from error
    if name and not hasattr(imported, name):
        raise ImportError(f"this {package} has no {name}: upgrade it, and Python if pip finds none")
    return getattr(imported, name) if name else imported
