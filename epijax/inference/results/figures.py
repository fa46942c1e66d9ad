"""Figures of a posterior."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epijax.core.plotting.style import COLOURS, draw_band, label_counts, label_dates, new_axes

if TYPE_CHECKING:
    from epijax.inference.results.posterior import Posterior

_BLUE, _ORANGE, _, _GREEN, _PURPLE = COLOURS[:5]


def plot_posterior(posterior: "Posterior", forecast: float | None = None) -> Figure:
    """A panel for each series, one for Rt and one for each parameter that varies in time."""
    replay = posterior.replay()[1]
    varying = [name for name, values in replay.schedules.items() if values.ndim == 2]
    count = len(posterior.observations) + (replay.rt is not None) + len(varying)
    figure, grid = pyplot.subplots(
        count, sharex=True, figsize=(8, 1 + 2.3 * count), layout="constrained", squeeze=False
    )
    panels = iter(grid[:, 0])
    for seen in posterior.observations:
        draw_fit(next(panels), posterior, seen.name, forecast)
    if replay.rt is not None:
        draw_rt(next(panels), posterior)
    for name in varying:
        draw_schedule(next(panels), posterior, name)
    if posterior.origin is None:
        grid[-1, 0].set_xlabel("time")
    return figure


def draw_fit(ax: Axes, posterior: "Posterior", name: str, forecast: float | None = None) -> None:
    """One series against the fit, and a forecast: by default a quarter as long as the data, at most 28."""
    days = min(28.0, np.ceil(posterior.horizon / 4)) if forecast is None else forecast
    fitted = posterior.fitted(name)
    _draw_table(ax, fitted, _BLUE, f"fit{_interval(posterior)}")
    highest = 2.5 * np.nanmax(fitted[["observed", "median"]].to_numpy())
    if days:
        ahead = posterior.forecast(days, name)
        _draw_table(ax, ahead, _ORANGE, "forecast")
        highest = max(highest, 1.3 * ahead["median"].max())
    at = fitted.index.get_level_values(0)
    ax.plot(at, fitted["observed"], "o", color="0.15", markersize=4 if len(at) < 60 else 2.2, label="observed")
    ax.set_ylim(0, min(ax.get_ylim()[1], highest))  # a forecast's upper limit can dwarf everything else
    ax.set_ylabel(name, parse_math=False)
    label_counts(ax)
    ax.legend(frameon=False, ncols=3, loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0)


def draw_rt(ax: Axes, posterior: "Posterior") -> None:
    """Rt, against the line at 1, with its provisional days hatched."""
    table = posterior.rt()
    _draw_table(ax, table, _GREEN)
    marked = np.flatnonzero(table["provisional"])
    if len(marked):
        span = table.index[max(0, marked[0] - 1)], table.index[-1]
        ax.axvspan(*span, facecolor="none", edgecolor="0.7", hatch="///", linewidth=0, zorder=0, label="provisional")
        ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0)
    ax.axhline(1, color="0.3", linewidth=0.8, linestyle="--")
    ax.set_ylim(0, max(1.2, ax.get_ylim()[1]))
    ax.set_ylabel("Rt")


def draw_schedule(ax: Axes, posterior: "Posterior", name: str) -> None:
    """A parameter that varies in time."""
    _draw_table(ax, posterior.schedule(name), _PURPLE)
    ax.set_ylim(bottom=min(0, ax.get_ylim()[0]) if ax.dataLim.ymin < 0 else 0)
    unit = ", per day" if posterior.origin is not None else ""
    ax.set_ylabel(f"β(t){unit}" if name == "beta" else name, parse_math=False)


def _interval(posterior: "Posterior") -> str:
    return "" if posterior.algorithm == "map" else ", with 95% interval"


def _draw_table(ax: Axes, table: pd.DataFrame, colour: str, label: str | None = None) -> None:
    new_axes(ax)
    groups: Any = table.groupby(level=1, sort=False) if table.index.nlevels > 1 else [(None, table)]
    for number, (_, rows) in enumerate(groups):
        at = rows.index.get_level_values(0)
        band = [rows[column] for column in ("lower", "median", "upper")]
        draw_band(ax, at, band, colour=colour, label=None if number else label)
    if isinstance(table.index.get_level_values(0), pd.DatetimeIndex):
        label_dates(ax)
