"""The settings that a run stores, and how they differ from another run's."""

from functools import cache
from typing import Any

from torch import nn

from ..networks import Network
from .tensors import fingerprint
from .weights import ALL_BUNDLED, load_any

Settings = dict[str, Any]
"""A run's settings, as they are stored in JSON."""

NAMES = "names"
"""This entry maps fingerprints of weights to their names. It serves messages only."""


def changed_settings(stored: Settings, current: Settings) -> list[str]:
    """The keys that both have, with different values."""
    return [key for key in stored if key != NAMES and current.get(key, stored[key]) != stored[key]]


def describe_changes(stored: Settings, current: Settings) -> str:
    """A text such as "weights was refined, not paper"; empty if nothing has changed."""
    return "; ".join(
        f"{key} was {_shown(stored, key)}, not {_shown(current, key)}"
        if _shown(stored, key) != _shown(current, key)
        else f"{key} was another version of {_shown(stored, key)}"
        for key in changed_settings(stored, current)
    )


def _shown(settings: Settings, key: str) -> str:
    value = str(settings[key])
    if key in ("weights", "first_weights", "descriptor"):
        return (settings.get(NAMES, {}) | bundled_names()).get(value, value)
    return value


@cache
def bundled_names() -> dict[str, str]:
    """The bundled weights' names, by fingerprint. Files of releases before 0.3 hold no names."""
    names = {}
    for name in ALL_BUNDLED:
        network = load_any(name)[0]
        names[fingerprint(network)] = name
        if not isinstance(network, Network):  # as its descriptor holds it
            names[fingerprint(nn.ModuleDict({"network": network}))] = name
    return names
