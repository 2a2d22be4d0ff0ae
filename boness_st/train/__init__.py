"""The paper's supervision and training, a file for each step."""

from .labels import LabelOptions, beta_eme
from .loop import RunOptions
from .pictures import explain
from .recipe import PRESETS, Recipe
from .run import train
from .synthetic import SyntheticStability

__all__ = [
    "PRESETS",
    "LabelOptions",
    "Recipe",
    "RunOptions",
    "SyntheticStability",
    "beta_eme",
    "explain",
    "train",
]
