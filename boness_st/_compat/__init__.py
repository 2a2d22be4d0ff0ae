"""All that exists only for earlier releases. The rest of the package imports only this file.

What builds on the package's own parts is imported on first use, so there is no cycle.
"""

import warnings
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .networks import LeanNetwork as LeanNetwork
    from .networks import LightNetwork as LightNetwork
    from .runs import LegacyTask as LegacyTask
    from .runs import fall_back as fall_back
    from .runs import resume_earlier as resume_earlier

_MODULES = {"LegacyTask": "runs", "fall_back": "runs"}
_MODULES |= {"resume_earlier": "runs", "LeanNetwork": "networks", "LightNetwork": "networks"}

WEIGHTS = "default-0.2", "default-0.3"
"""Bundled, so that users of those releases can keep their keypoints."""
_CORNERS = {"salient": 1e-4, "fade": 7e-4, "margin": 0, "best": 450, "loss": "log"}
_LABELS = _CORNERS | {"consistency": 0.4, "views": 16}
_LEAN = _LABELS | {"network": "lean", "steps": 8000, "invert": 0.5, "crowding": 0.7}
PRESET_FIELDS = {"default-0.3": _LEAN, "default": _LABELS, "refined": _CORNERS}
"""The 0.3 recipe; and the released values of fields that today's presets do not read. A program
that changes one of those asks for the 0.3 recipe."""


def warn_of_scenes(scenes: object) -> None:
    if scenes:
        why = "scenes= has no effect, as labels from real views made no better weights"
        warnings.warn(f"{why}. Give its folder among the photographs instead", stacklevel=3)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(name)
    return getattr(import_module(f".{_MODULES[name]}", __name__), name)
