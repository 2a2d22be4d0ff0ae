"""Keep the commands and the runs of earlier releases working, though `default` has changed."""

import warnings
from collections.abc import Collection
from dataclasses import replace
from typing import Any

from ..checkpoints.tensors import Weights
from ..train.recipe import PRESETS, Recipe, flattened, with_values
from ..train.tasks.base import Inputs
from ..train.tasks.default import DefaultTask
from .task import LegacyTask

LEGACY = "default-0.3"
"""The name of both the recipe and the weights."""


def fall_back(
    recipe: Recipe, chosen: Collection[str], inputs: Inputs, networks: list[str | None]
) -> tuple[Recipe, Inputs]:
    """Fall back to the 0.3 recipe if a run of the preset `default` needs one of its options.

    Args:
        chosen: the recipe's fields that the user set.
        networks: those of the given weights and of the resumed run, if there are any.
    """
    default, values = PRESETS["default"], {name: flattened(recipe)[name] for name in chosen}
    is_default = recipe == with_values(default, values) and values.get("network") != default.network
    if is_default and (reason := _need_for_legacy(values, networks)):
        if networks[0] == default.network and inputs.weights != "default":
            raise ValueError(f"{reason}, and the recipe {LEGACY} cannot train {inputs.weights}")
        warnings.warn(f"{reason}, so this run uses the recipe {LEGACY}", stacklevel=4)
        recipe = with_values(PRESETS[LEGACY], values)
    if inputs.weights == "default" and recipe.network in ("lean", "light", "paper", "refined"):
        warnings.warn(f"this recipe cannot train default, so it starts from {LEGACY}", stacklevel=4)
        inputs = replace(inputs, weights=LEGACY)
    return recipe, inputs


def _need_for_legacy(values: dict[str, object], networks: list[str | None]) -> str | None:
    """Why the preset `default` cannot serve a run that has these `networks`, if it cannot."""
    default = PRESETS["default"]
    for name in values:
        if name in LegacyTask(default).fields and name not in DefaultTask(default).fields:
            return f"the recipe default does not read {name}="
    for network in (*networks, values.get("network")):
        if network not in (None, default.network):
            return f"the recipe default does not train the network {network}"
    return None


def resume_earlier(
    saved: dict[str, Any], recipe: Recipe, chosen: Collection[str], weights: Weights | None
) -> tuple[Recipe, dict[str, Any]]:
    """The recipe of a run from before 0.3, and the entries that it keeps of its `saved` identity.

    Fields that the user has not `chosen` stay as saved, and newer ones are switched off.
    """
    kept = {"begun_in": saved.get("begun_in", "0.2" if "invert" in saved else "0.1")}
    if weights == LEGACY and saved.get("first_weights"):
        kept["first_weights"] = saved["first_weights"]
    values = {k: saved.get(k, off) for k, off in flattened(Recipe()).items() if k not in chosen}
    if (saved["network"], recipe.network) != ("light", "lean"):  # 0.1's default was `light`
        values.pop("network", None)
    return with_values(recipe, values), kept
