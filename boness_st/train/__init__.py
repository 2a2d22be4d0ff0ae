"""The paper's supervision and training, a file in `tasks/` for each thing to train."""

from .explain import explain
from .labels.beta_eme import LabelOptions, SyntheticStability, beta_eme
from .loop import RunOptions
from .recipe import PRESETS, Recipe
from .run import train
from .tasks.paper import paper_loss

__all__ = [
    "PRESETS",
    "LabelOptions",
    "Recipe",
    "RunOptions",
    "SyntheticStability",
    "beta_eme",
    "explain",
    "paper_loss",
    "train",
]
