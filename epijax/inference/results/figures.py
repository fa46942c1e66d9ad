"""Figures of a posterior."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epijax.core.plotting.style import COLOURS, draw_band, label_counts, label_dates, new_axes
from epijax.data.intervals import Intervals, runs
from epijax.observe.observations import Observation

if TYPE_CHECKING:
    from epijax.inference.results.posterior import Posterior

_BLUE, _ORANGE, _RED, _GREEN, _PURPLE = COLOURS[:5]


def usual_forecast_days(posterior: "Posterior") -> float:
    """How far a figure or a report forecasts by default: a quarter of the data's length, and at most 28."""
    return min(28.0, np.ceil(posterior.horizon / 4))


def plot_posterior(posterior: "Posterior", forecast: float | None = None) -> Figure:
    """A panel for each series, one for Rt and one for each parameter that varies in time."""
    replay = posterior.replay()[1]
    varying = [name for name, values in replay.schedules.items() if values.ndim == 2]
    count = len(posterior.observations) + (replay.rt is not None) + len(varying)
    figure, grid = pyplot.subplots(
        count, sharex=True, figsize=(8, 1 + 2.3 * count), layout="constrained", squeeze=False
    )
    panels = iter(grid[:, 0])
    days = usual_forecast_days(posterior) if forecast is None else forecast
    for seen in posterior.observations:
        fitted = posterior.fitted(seen.name)
        ahead = posterior.forecast(days, seen.name) if days else fitted.iloc[:0]
        draw_fit(next(panels), posterior, seen.name, fitted, ahead)
    if replay.rt is not None:
        draw_rt(next(panels), posterior)
    for name in varying:
        draw_schedule(next(panels), posterior, name)
    if posterior.origin is None:
        grid[-1, 0].set_xlabel("time")
    return figure


def draw_fit(ax: Axes, posterior: "Posterior", name: str, fitted: pd.DataFrame, ahead: pd.DataFrame) -> None:
    """One series against its `Posterior.fitted` and its forecast, which may be empty."""
    seen, rows = next(seen for seen in posterior.observations if seen.name == name), fitted.index
    if fitted.index.nlevels == 1:
        added = len(fitted) + len(ahead) - len(seen.data.ends)
        data = seen.data.extended(seen.data.ends[-1] + added * seen.data.regular)
        fitted, ahead = _by_report(data, pd.concat([fitted, ahead]), len(fitted), per_interval=is_per_interval(seen))
    _draw_table(ax, fitted, _BLUE, f"fit{_interval(posterior)}")
    highest = 2.5 * np.nanmax(fitted[["observed", "median"]].to_numpy())
    if len(ahead):
        _draw_table(ax, ahead, _ORANGE, "forecast")
        highest = max(highest, 1.3 * ahead["median"].max())
    at = fitted.index.get_level_values(0)
    ax.plot(at, fitted["observed"], "o", color="0.15", markersize=4 if len(at) < 60 else 2.2, label="observed")
    ax.set_ylim(0, min(ax.get_ylim()[1], highest))  # a forecast's upper limit can dwarf everything else
    if fitted.index.nlevels == 1:
        _mark_rows(ax, seen.data, rows[: len(seen.data.ends)])
    ax.set_ylabel(name, parse_math=False)
    label_counts(ax)
    ax.legend(frameon=False, ncols=3, loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0)


def is_per_interval(seen: Observation) -> bool:
    """Whether reports are drawn as means over the intervals that they cover. A calendar would make a saw of them."""
    return seen.follows_calendar and bool(seen.data.closures or np.ptp(seen.data.lengths) > 0.2 * seen.data.regular)


def _by_report(data: Intervals, table: pd.DataFrame, past: int, *, per_interval: bool) -> list[pd.DataFrame]:
    """The table's first `past` rows and the rest, each without its closed rows, and with the reports as `observed`."""
    reports = data.reports()
    table = table.assign(observed=np.where(reports.low == reports.high, reports.low, np.nan))
    if per_interval:
        table = table.div(np.where(reports.covered > 0, reports.covered / data.regular, np.nan), axis=0)
    is_past = np.arange(len(table)) < past
    return [table[rows & ~data.closed] for rows in (is_past, ~is_past)]


def _mark_rows(ax: Axes, data: Intervals, at: pd.Index) -> None:
    """Mark the closed rows, those that were left out, and those known only as a range."""
    top, closed = ax.get_ylim()[1], data.closed
    if closed.any():
        ax.plot(at[closed], np.zeros(closed.sum()), "|", color=_PURPLE, markersize=9, label="no report")
    if (left_out := np.isin(data.ends, data.excluded) & np.isfinite(data.values)).any():
        heights = np.minimum(data.values[left_out], top)
        ax.plot(at[left_out], heights, "x", color=_RED, markersize=6, clip_on=False, label="left out")
    low, high = data.limits()
    if (hidden := high > low).any():
        ax.vlines(at[hidden], low[hidden], high[hidden], color="0.15", linewidth=1, label="range")


def draw_rt(ax: Axes, posterior: "Posterior") -> None:
    """Rt, against the line at 1, with its provisional days hatched and its uninformed days grey."""
    table = posterior.rt()
    _draw_table(ax, table, _GREEN)
    marked = np.flatnonzero(table["provisional"])
    if len(marked):
        span = table.index[max(0, marked[0] - 1)], table.index[-1]
        ax.axvspan(*span, facecolor="none", edgecolor="0.7", hatch="///", linewidth=0, zorder=0, label="provisional")
    for number, (first, stop) in enumerate(runs(table["uninformed"].to_numpy())):
        span = table.index[max(0, first - 1)], table.index[stop - 1]
        ax.axvspan(*span, color="0.88", linewidth=0, zorder=0, label=None if number else "data say little")
    if len(marked):
        ax.legend(frameon=False, ncols=2, loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0)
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
    return "" if posterior.algorithm == "map" else ", with 95% prediction interval"


def _draw_table(ax: Axes, table: pd.DataFrame, colour: str, label: str | None = None) -> None:
    new_axes(ax)
    groups: Any = table.groupby(level=1, sort=False) if table.index.nlevels > 1 else [(None, table)]
    for number, (_, rows) in enumerate(groups):
        at = rows.index.get_level_values(0)
        band = [rows[column] for column in ("lower", "median", "upper")]
        draw_band(ax, at, band, colour=colour, label=None if number else label)
    if isinstance(table.index.get_level_values(0), pd.DatetimeIndex):
        label_dates(ax)
