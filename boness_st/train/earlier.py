"""Let the command that began a run in release 0.1 resume it, though `default` has changed since."""

from dataclasses import replace
from typing import Any

from ..checkpoints.tensors import Weights
from .recipe import PRESETS, SELF_SUPERVISED, Recipe


def as_begun(
    saved: dict[str, Any], recipe: Recipe, weights: Weights | None
) -> tuple[Recipe, dict[str, Any]]:
    """The recipe with which a run of the `saved` identity goes on, and what it keeps of that."""
    if "invert" in saved and "begun_in" not in saved:
        return recipe, {}
    kept = {"begun_in": "0.1"}
    if weights == "default" and saved.get("first_weights"):
        kept["first_weights"] = saved["first_weights"]
    if recipe.network == "lean":
        recipe = replace(recipe, network="light")
    if all(getattr(recipe, name) == value for name, value in SELF_SUPERVISED.items()):
        steps = saved["steps"] if recipe.steps == PRESETS["default"].steps else recipe.steps
        labels = replace(recipe.labels, unlit=recipe.labels.unlit or saved["unlit"])
        recipe = replace(recipe, steps=steps, labels=labels, invert=0, consistency=0)
    return recipe, kept
