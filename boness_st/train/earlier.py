"""Resume a run of an earlier release with the same command, though the presets have changed."""

from collections.abc import Collection
from typing import Any

from ..checkpoints.tensors import Weights
from .recipe import Recipe, flattened, with_values


def as_begun(
    saved: dict[str, Any], recipe: Recipe, chosen: Collection[str], weights: Weights | None
) -> tuple[Recipe, dict[str, Any]]:
    """The recipe with which a run of the `saved` identity goes on, and what it keeps of that.

    Fields that the user has not `chosen` stay as saved. Those newer than the run are switched off.
    """
    if "release" in saved and "begun_in" not in saved:
        return recipe, {}
    kept = {"begun_in": saved.get("begun_in", "0.2" if "invert" in saved else "0.1")}
    if weights == "default" and saved.get("first_weights"):
        kept["first_weights"] = saved["first_weights"]
    values = {k: saved.get(k, off) for k, off in flattened(Recipe()).items() if k not in chosen}
    if (saved["network"], recipe.network) != ("light", "lean"):  # 0.1's default was `light`
        values.pop("network", None)
    return with_values(recipe, values), kept
