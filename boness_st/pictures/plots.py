"""Matplotlib figures, without pyplot's global state or a screen."""

from pathlib import Path
from typing import TYPE_CHECKING

from .._support.extras import require
from .._support.files import atomic_path

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def new_figure(
    columns: int, rows: int = 1, size: tuple[float, float] = (4.2, 3.4)
) -> tuple["Figure", list["Axes"]]:
    """A figure and its panels, each of `size` inches, as a flat list."""
    figure = require("matplotlib.figure", "plots").Figure(
        (size[0] * columns, size[1] * rows), layout="constrained"
    )
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def save_figure(figure: "Figure", path: Path) -> None:
    """Write a figure in the format of the path's suffix."""
    with atomic_path(path) as draft:
        figure.savefig(draft, dpi=110, format=path.suffix[1:] or "png")


def plain_text(text: str) -> str:
    """A user's text, safe from being read as a formula or as a legend's hidden entry."""
    escaped = text.replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped
