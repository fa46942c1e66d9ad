"""Figures that commands write to files."""

from pathlib import Path
from typing import Any

from epijax.runtime.errors import InputError

_SUFFIXES = (".png", ".svg", ".pdf")


def check_figure_path(option: str, path: Path | None) -> None:
    """Refuse a file of a kind that cannot be drawn, before any work is done."""
    if path is not None and path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"{option} must end in {', '.join(_SUFFIXES)}; got {path}.")


def save_figure(ax: Any, path: Path) -> None:
    """Write the figure that holds `ax`, and close it."""
    from matplotlib import pyplot

    from epijax.data.write import write_atomically

    with write_atomically(path) as draft:
        ax.figure.savefig(draft, dpi=150)
    pyplot.close(ax.figure)
