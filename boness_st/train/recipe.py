"""What a run learns and how: everything that decides its weights, and the named presets."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

from .._support.options import check_options, option
from ..method.beta_eme import SALIENT, LabelOptions

SELF_SUPERVISED: dict[str, Any] = {"invert": 0.5, "consistency": 0.4}
"""The preset `default` has these values, and they do not apply to a network with a teacher."""
FOR_DETECTORS = "salient", "noise", "fade", "margin", "best", "loss", "labels", *SELF_SUPERVISED


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The defaults are the paper's training, as published."""

    network: Literal["lean", "light", "paper", "refined", "compact"] = option(
        "paper", "the last two need teachers"
    )
    steps: int = option(61_600, "optimiser steps", least=1)
    batch_size: int = option(6, "crops in a step, for each process", least=1)
    crop: int = option(560, "the side of a crop, in pixels", least=32)
    augment: bool = option(False, "rescale, turn and degrade the crops before labelling them")
    invert: float = option(0.0, "the share of crops that become negatives", least=0, most=1)
    optimizer: Literal["adam", "muon"] = option("adam", "Adam, or Muon for the hidden layers")
    learning_rate: float = option(1e-4, "the largest learning rate", least=0)
    schedule: Literal["constant", "linear"] = option("constant", "linear warms up, then falls to 0")
    salient: float = option(SALIENT, "corners with a larger response get their label", least=0)
    noise: float = option(0.0001, "corners with a smaller one get the maximum; 0 for none", least=0)
    fade: float = option(
        0.0, "at this response a label is halfway to the maximum; 0 for none", least=0
    )
    margin: int = option(37, "corners nearer to a crop's edge are left out", least=0)
    best: int = option(1024, "learn from the network's best n corners a crop; 0 for all", least=0)
    loss: Literal["squared", "log"] = option("squared", "squared error of β-EME, or of its log")
    consistency: float = option(
        0.0, "the weight of ranking a corner alike in a second view; 0 for none", least=0
    )
    copies: int = option(3, "rescaled copies of each photograph that a teacher labels", least=1)
    seed: int = option(0, "decides the first weights, the crops and the views", least=0, most=2**31)
    labels: LabelOptions = field(default_factory=LabelOptions)

    def __post_init__(self) -> None:
        check_options(self)
        if self.network == "compact":
            unused = [
                name for name in FOR_DETECTORS if getattr(self, name) != getattr(_PAPER, name)
            ]
            if unused:
                raise ValueError(
                    f"the descriptor has no use for {unused[0]}: start from the preset compact"
                )
        elif 2 * self.margin >= self.crop:
            raise ValueError(f"a margin of {self.margin} leaves nothing of a {self.crop} px crop")
        if self.network == "refined":
            for name, of_default in SELF_SUPERVISED.items():
                if getattr(self, name) not in (0, of_default):
                    raise ValueError(f"refined follows its teacher, and has no use for {name}")
        if self.noise > self.salient:
            raise ValueError(f"noise ({self.noise}) must not exceed salient ({self.salient})")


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

PRESETS = {
    "default": replace(_QUICK, labels=LabelOptions(views=16), **SELF_SUPERVISED),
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
    "ness": replace(_PAPER, noise=0.0, labels=_NESS_LABELS),
}
