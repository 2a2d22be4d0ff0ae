"""Keep the commands and the runs of earlier releases working, though `default` has changed."""

import warnings
from collections.abc import Collection
from dataclasses import replace
from typing import Any

from ..checkpoints.tensors import Weights
from ..checkpoints.weights import load_any
from .recipe import PRESETS, Recipe, flattened, with_values
from .tasks.base import Inputs
from .tasks.default import DefaultTask
from .tasks.legacy import LegacyTask

LEGACY = "default-0.3"
"""The name of both the recipe and the weights."""


def legacy_fallback(
    recipe: Recipe, chosen: Collection[str], inputs: Inputs, saved: dict[str, Any]
) -> tuple[Recipe, Inputs]:
    """`default-0.3` in the place of `default`, for a run that only that can serve.

    Args:
        chosen: the recipe's fields that the user set.
        saved: the identity of the run that is resumed, if there is one.
    """
    default, values = PRESETS["default"], {name: flattened(recipe)[name] for name in chosen}
    is_default = recipe == with_values(default, values) and values.get("network") != default.network
    given = load_any(inputs.weights)[0].name if inputs.weights else None
    if is_default and "invariant" in (given, values.get("network")):
        return with_values(PRESETS["invariant"], values), inputs
    if is_default and (reason := _need_for_legacy(values, inputs, [given, saved.get("network")])):
        if given == default.network and inputs.weights != "default":
            raise ValueError(f"{reason}, and the recipe {LEGACY} cannot train {inputs.weights}")
        _say(f"{reason}, so this run uses the recipe {LEGACY}")
        recipe = with_values(PRESETS[LEGACY], values)
    if inputs.weights == "default" and recipe.network not in (
        default.network,
        "compact",
        "invariant",
    ):
        _say(f"this recipe cannot train the weights default, so it starts from {LEGACY}")
        inputs = replace(inputs, weights=LEGACY)
    return recipe, inputs


def _need_for_legacy(
    values: dict[str, object], inputs: Inputs, networks: list[str | None]
) -> str | None:
    """Why the preset `default` cannot serve a run that has these `networks`, if it cannot."""
    default = PRESETS["default"]
    only_legacy = {"scenes", "real_weight", *LegacyTask(default).fields}
    only_legacy -= set(DefaultTask(default).fields)
    for name in (*values, *(["scenes"] if inputs.scenes else [])):
        if name in only_legacy:
            return f"the recipe default does not read --{name.replace('_', '-')}"
    for network in (*networks, values.get("network")):
        if network not in (None, default.network):
            return f"the recipe default does not train the network {network}"
    return None


def _say(text: str) -> None:
    warnings.warn(text, stacklevel=5)


def legacy_recipe(
    saved: dict[str, Any], recipe: Recipe, chosen: Collection[str], weights: Weights | None
) -> tuple[Recipe, dict[str, Any]]:
    """The recipe with which a run of the `saved` identity goes on, and what it keeps of that.

    In a run from before 0.3, fields that the user has not `chosen` stay as saved, and those newer
    than the run are switched off.
    """
    if "release" in saved and "begun_in" not in saved:
        return recipe, {}
    kept = {"begun_in": saved.get("begun_in", "0.2" if "invert" in saved else "0.1")}
    if weights == LEGACY and saved.get("first_weights"):
        kept["first_weights"] = saved["first_weights"]
    values = {k: saved.get(k, off) for k, off in flattened(Recipe()).items() if k not in chosen}
    if (saved["network"], recipe.network) != ("light", "lean"):  # 0.1's default was `light`
        values.pop("network", None)
    return with_values(recipe, values), kept
