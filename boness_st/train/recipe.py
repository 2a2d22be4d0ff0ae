"""What a run learns and how: everything that decides its weights, and the named presets."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal

from .._support.options import check_options, option
from .labels.beta_eme import NOISE, SALIENT, LabelOptions

NetworkName = Literal["redetection", "lean", "light", "paper", "refined", "compact", "invariant"]


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The defaults are the paper's training, as published."""

    network: NetworkName = option("paper", "refined and compact are distilled from teachers")
    steps: int = option(61_600, "optimiser steps", minimum=1)
    batch_size: int = option(6, "crops or pairs of views in a step, for each process", minimum=1)
    crop: int = option(560, "the side of a crop, in pixels", minimum=32)
    augment: bool = option(False, "rescale, flip and degrade the crops before labelling them")
    invert: float = option(0.0, "the share of crops that are inverted", minimum=0, maximum=1)
    optimizer: Literal["adam", "muon"] = option("adam", "Adam, or Muon for the hidden layers")
    learning_rate: float = option(1e-4, "the largest learning rate", minimum=0)
    schedule: Literal["constant", "linear"] = option("constant", "linear warms up, then falls to 0")
    salient: float = option(SALIENT, "t_salient: a stronger corner learns its β-EME", minimum=0)
    noise: float = option(NOISE, "t_noise: a weaker corner learns the maximum error", minimum=0)
    margin: int = option(37, "corners nearer to a crop's edge are left out", minimum=0)
    best: int = option(1024, "n: train on each crop's n most stable corners; 0 for all", minimum=0)
    crowding: float = option(0.0, "the exponent of soft NMS, for the weights", minimum=0, maximum=4)
    copies: int = option(3, "rescaled copies of each photograph that a teacher labels", minimum=1)
    seed: int = option(0, "seeds the initial weights and the samples", minimum=0, maximum=2**31)
    labels: LabelOptions = field(default_factory=LabelOptions)

    def __post_init__(self) -> None:
        check_options(self)
        if self.noise > self.salient:
            raise ValueError(f"noise ({self.noise}) must not exceed salient ({self.salient})")


def flattened(recipe: Recipe) -> dict[str, Any]:
    """The recipe's fields and those of its labels, side by side."""
    values = asdict(recipe)
    labels = values.pop("labels")
    return {**values, **labels}


def with_values(recipe: Recipe, values: dict[str, Any]) -> Recipe:
    """The recipe with some of its `flattened` fields replaced."""
    of_labels = {name: values[name] for name in values if hasattr(recipe.labels, name)}
    others = {name: values[name] for name in values.keys() - of_labels}
    return replace(recipe, labels=replace(recipe.labels, **of_labels), **others)


def changed_fields(recipe: Recipe) -> list[str]:
    """The fields in which a recipe differs from the nearest preset: those that its author set."""
    values, starts = flattened(recipe), map(flattened, PRESETS.values())
    return min(([k for k in values if values[k] != start[k]] for start in starts), key=len)


_USUAL = Recipe(
    batch_size=4, crop=256, augment=True, optimizer="muon", learning_rate=3e-3, schedule="linear"
)
_NESS_LABELS = LabelOptions(
    beta=2.0, draws="ness", patch=9, bound="spectral", subpixel=False, failure=False
)
PRESETS = {
    "default": replace(
        _USUAL,
        network="redetection",
        steps=2500,
        batch_size=6,
        crop=160,
        invert=0.5,
        crowding=0.075,
    ),
    "paper": Recipe(),
    "refined": replace(
        _USUAL,
        network="refined",
        steps=20_000,
        learning_rate=1.5e-3,
        copies=4,
        labels=LabelOptions(beta=2.0),
    ),
    "compact": replace(_USUAL, network="compact", steps=14_000, copies=2),
    "invariant": replace(
        _USUAL, network="invariant", steps=4000, crop=64, augment=False, learning_rate=4e-3
    ),
    "ness": Recipe(noise=0.0, labels=_NESS_LABELS),
}
PRESET_OF = {"redetection": "default", "lean": "paper", "light": "paper"}
"""The preset that trains a network, unless that has the network's own name."""
