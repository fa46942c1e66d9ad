"""Figures that commands write to files."""

from pathlib import Path
from typing import TYPE_CHECKING, cast

from epijax.runtime.errors import InputError
from epijax.runtime.files import write_atomically

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SUFFIXES = (".png", ".svg", ".pdf")


def check_figure_path(option: str, path: Path | None) -> None:
    """Refuse a file of a kind that cannot be drawn, before any work is done."""
    if path is not None and path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"{option} must end in {', '.join(_SUFFIXES)}; got {path}.")


def save_figure(drawn: "Axes | Figure", path: Path) -> None:
    """Write a figure, or the one that holds these axes, and close it."""
    from matplotlib import pyplot

    figure = cast("Figure", drawn.figure)
    with write_atomically(path) as draft:
        figure.savefig(draft, dpi=150)
    pyplot.close(figure)
