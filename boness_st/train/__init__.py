"""The paper's supervision and training, a file for each step."""

from ..method.beta_eme import LabelOptions, beta_eme
from ..pictures.explain import explain
from .loop import RunOptions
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
