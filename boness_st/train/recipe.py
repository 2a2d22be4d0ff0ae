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
    salient: float = option(
        SALIENT,
        "t_salient: a corner with a stronger response is labelled with its β-EME",
        minimum=0,
    )
    noise: float = option(
        NOISE,
        "t_noise: a corner with a weaker response is labelled with the maximum error",
        minimum=0,
    )
    fade: float = option(
        0.0,
        "the response at which a label moves halfway to the maximum error; 0 for none",
        minimum=0,
    )
    margin: int = option(37, "corners nearer to a crop's edge are left out", minimum=0)
    best: int = option(1024, "n: train on each crop's n most stable corners; 0 for all", minimum=0)
    loss: Literal["squared", "log"] = option("squared", "squared error of β-EME, or of its log")
    consistency: float = option(
        0.0, "the weight of the loss on equal ranks in a second view", minimum=0
    )
    real_weight: float = option(
        3.0, "with --scenes: how strongly real views correct a synthetic label", minimum=0
    )
    crowding: float = option(
        0.0,
        "stored with the weights: how much detection raises the errors of corners near better ones",
        minimum=0,
        maximum=4,
    )
    copies: int = option(3, "rescaled copies of each photograph that a teacher labels", minimum=1)
    seed: int = option(
        0, "seeds the initial weights, the crops and the views", minimum=0, maximum=2**31
    )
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


_PAPER = Recipe()
_NESS_LABELS = LabelOptions(
    beta=2.0, draws="ness", patch=9, bound="spectral", subpixel=False, failure=False
)
_QUICK = Recipe(
    network="lean",
    steps=8_000,
    batch_size=4,
    crop=256,
    augment=True,
    optimizer="muon",
    learning_rate=3e-3,
    schedule="linear",
    salient=0.0001,
    fade=0.0007,
    margin=0,
    best=450,
    loss="log",
)

_LEGACY = replace(_QUICK, labels=LabelOptions(views=16), invert=0.5, consistency=0.4, crowding=0.7)

PRESETS = {
    "default": replace(
        _LEGACY, network="redetection", steps=2500, batch_size=6, crop=160, crowding=0.075
    ),
    "default-0.3": _LEGACY,
    "paper": _PAPER,
    "refined": replace(
        _QUICK,
        network="refined",
        steps=20_000,
        learning_rate=1.5e-3,
        copies=4,
        labels=LabelOptions(beta=2.0),
    ),
    "compact": Recipe(
        network="compact",
        steps=14_000,
        batch_size=4,
        crop=256,
        augment=True,
        optimizer="muon",
        learning_rate=3e-3,
        schedule="linear",
        copies=2,
    ),
    "invariant": Recipe(
        network="invariant",
        steps=4000,
        batch_size=4,
        crop=64,
        optimizer="muon",
        learning_rate=4e-3,
        schedule="linear",
    ),
    "ness": replace(_PAPER, noise=0.0, labels=_NESS_LABELS),
}
