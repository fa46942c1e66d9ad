"""The look that every figure shares, and the plot of a run."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool
from matplotlib import dates as mdates
from matplotlib import ticker
from matplotlib.axes import Axes

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#D55E00", "#009E73", "#CC79A7", "#56B4E9", "#000000", "#999999")
LINE_STYLES = ("-", "--", ":", "-.")


def new_axes(ax: Axes | None = None) -> Axes:
    """`ax`, or the axes of a new figure, in the house style."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(7.5, 4), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)
    return ax


def label_counts(ax: Axes) -> None:
    """Write the vertical axis in full, with thousands separators."""
    ax.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.10g}"))


def label_dates(ax: Axes) -> None:
    """Write the horizontal axis as short dates."""
    locator = mdates.AutoDateLocator(minticks=3, maxticks=7)
    ax.xaxis.set_major_locator(locator)
    formatter = mdates.ConciseDateFormatter(
        locator,
        formats=["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S"],  # a bare day would be read as of the last month
        zero_formats=["", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"],
        offset_formats=["", *["%Y"] * 5],
    )
    ax.xaxis.set_major_formatter(formatter)


def draw_band(ax: Axes, x: Any, band: Sequence[Any], *, colour: str, label: str | None = None) -> None:
    """Draw a (lower, median, upper) band."""
    lower, median, upper = band
    ax.fill_between(x, lower, upper, color=colour, alpha=0.22, linewidth=0)
    ax.plot(x, median, color=colour, label=label, marker="o" if len(x) == 1 else None)
    if len(x) == 1:
        ax.vlines(x, lower, upper, color=colour, alpha=0.4, linewidth=4)


def plot_series(
    series: Sequence[tuple[str, np.ndarray, np.ndarray]],
    span: tuple[float, float],
    ok: Bool[np.ndarray, " run"] | None,
    ax: Axes | None,
) -> Axes:
    """Draw each (name, times, values by run, time and group): one run as a line, or those that are `ok` as a band."""
    ax = new_axes(ax)
    for index, (name, at, values) in enumerate(series):
        totals, colour = values.reshape(*values.shape[:2], -1).sum(axis=-1), COLOURS[index % len(COLOURS)]
        if ok is None:
            style = LINE_STYLES[index // len(COLOURS) % len(LINE_STYLES)]
            ax.plot(at, totals[0], color=colour, linestyle=style, label=name)
        else:
            draw_band(ax, at, list(np.quantile(totals[ok], [0.025, 0.5, 0.975], axis=0)), colour=colour, label=name)
    ax.set(xlabel="time", ylabel="people", xlim=span)
    label_counts(ax)
    ax.legend(frameon=False)
    return ax
