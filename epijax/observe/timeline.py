"""Putting several series on one grid of model time.

The grid is padded to a round number of cells, and the series are arguments of compiled code rather
than constants. A series that has grown by a day therefore needs no new compilation.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from epijax.data.intervals import Intervals, as_intervals, to_date
from epijax.runtime.arrays import as_floats
from epijax.runtime.errors import InputError
from epijax.solve.steppers.grid import Times

_SHORT, _PADDING, _MOST_CELLS = 14, 28, 200_000


class Layout(NamedTuple):
    """One series on the grid, padded with missing rows.

    Attributes:
        values: the observed values, with 1 in place of missing ones so that no NaN reaches a gradient.
        ends: the time at which each row ends.
        last_cell: the cell with which each row ends.
        row_of_cell: the row that covers each cell; past the last row where none does.
        weekday_of_cell: Monday is 0. Without dates, the first day is.
        last_seen: the cell with which the last value that is not missing ends.
        members: for each column of the data, 1 for the model's groups that it counts; None if they match.
        lags: the delay on this grid, if it is known.
        reported: the share of each cell's count that has been reported, if the truncation is known.
        terms: how many regular intervals each report adds up, where a reporting calendar makes that other than 1.
        nodes, log_weights: (node, row) values whose weighted densities add up to the chance of a report, where
            some are censored.
        log_constant: the part of each row's log likelihood that depends on the data alone, if the noise has one.
    """

    values: Any
    observed: Any
    ends: Any
    last_cell: Any
    row_of_cell: Any
    weekday_of_cell: Any
    last_seen: Any
    members: Any = None
    lags: Any = None
    reported: Any = None
    terms: Any = None
    nodes: Any = None
    log_weights: Any = None
    log_constant: Any = None


class Timeline(NamedTuple):
    """Where t = 0 is on the data's clock, the width of a cell, and when the data end in model time."""

    clock: str
    zero: float
    cell: float
    horizon: float

    @classmethod
    def spanning(cls, series: Sequence[Intervals], starts: Sequence[float]) -> "Timeline":
        """The timeline for series whose first intervals begin no earlier than `starts`."""
        clocks = {one.clock for one in series} - {"model"}
        if len(clocks) > 1:
            raise InputError("Observations must all have dates, or none; got one with dates and one with numbers.")
        zeros = [
            one.ends[0] - one.lengths[0] - t for one, t in zip(series, starts, strict=True) if one.clock != "model"
        ]
        rough = cls(clocks.pop() if clocks else "model", float(min(zeros, default=0.0)), 1.0, 0.0)
        ends = [rough.ends(one, start) for one, start in zip(series, starts, strict=True)]
        edges = np.concatenate([*ends, *(np.append(one.lengths, one.regular) for one in series)])
        horizon = float(max(end[-1] for end in ends))
        return rough._replace(cell=_common_cell(np.unique(edges), horizon), horizon=horizon)

    @property
    def origin(self) -> pd.Timestamp | None:
        """The day that ends at t = 0."""
        return to_date(self.zero) if self.clock == "date" else None

    def ends(self, series: Intervals, start: float) -> np.ndarray:
        """The model time at which each row ends."""
        return series.ends + (start if series.clock == "model" else -self.zero)

    def index(self, times: ArrayLike) -> pd.Index:  # type: ignore[override]
        """Model times as the user counts them: dates, or numbers."""
        if self.clock == "date":
            return pd.DatetimeIndex(to_date(self.zero + np.asarray(times)), name="date")
        return pd.Index(self.zero + np.asarray(times, float), name="t")

    def times(self, until: float) -> Times:
        """The padded grid that reaches `until`."""
        cells = math.ceil(until / self.cell - 1e-6)
        return Times(self.cell * (_SHORT if cells <= _SHORT else -(-cells // _PADDING) * _PADDING), self.cell)

    def lay_out(self, series: Intervals, start: float, times: Times) -> Layout:
        """A series on the grid `times`."""
        cells = len(times.values) - 1
        ends = self.ends(series, start)
        last, widths = (np.round(x / self.cell).astype(np.int32) for x in (ends, series.lengths))
        rows = -(-cells // int(widths.min()))
        row_of_cell = np.searchsorted(last, np.arange(cells), side="right").astype(np.int32)
        row_of_cell[np.arange(cells) < np.append(last - widths, cells)[row_of_cell]] = rows
        reports = series.reports()
        reporting_row = np.where(reports.row < len(ends), reports.row, rows)
        row_of_cell = np.pad(reporting_row, (0, rows + 1 - len(ends)), constant_values=rows)[row_of_cell].astype(
            np.int32
        )
        first_weekday = self.origin.weekday() + 1 if self.origin else 0
        weekdays = (first_weekday + (np.arange(cells) + 0.5) * self.cell).astype(np.int32) % 7

        def pad(array: np.ndarray, fill: float) -> np.ndarray:
            return np.concatenate([array, np.full((rows - len(array), *array.shape[1:]), fill, array.dtype)])

        values = pad(reports.values, np.nan)
        observed = ~np.isnan(values)
        filled = as_floats(np.where(observed, values, 1.0))
        last_seen = np.asarray(last[series.last_row] - 1)
        ends = as_floats(pad(ends, np.inf))
        return Layout(filled, observed, ends, pad(last - 1, 0), row_of_cell, weekdays, last_seen)


def week_length(data: Any, name: str, every: float | None) -> float | None:
    """For a series numbered by week, a week in model time; otherwise None. Only `every` can tell it."""
    if getattr(data, "attrs", {}).get("unit") != "week" or not pd.api.types.is_numeric_dtype(data.index):
        return None
    weeks = as_intervals(data, name).regular
    if every is None:
        raise InputError(
            f"The data for {name!r} are numbered by week, so say how long a row is in the model's time: "
            f"every={7 * weeks:g} if its rates are per day, or every={weeks:g} if they are per week."
        )
    return every / weeks


def rescaled(data: Any, week: float | None) -> Any:
    """A series numbered by week, numbered in model time instead. An array, or with no `week` anything, as it is."""
    if week is None or not isinstance(data, pd.Series | pd.DataFrame):
        return data
    scaled = data.set_axis(data.index.to_numpy(float) * week)
    spans = {str(float(label) * week): length * week for label, length in data.attrs.get("spans", {}).items()}
    scaled.attrs = {"interval": data.attrs["interval"] * week, "spans": spans} if "interval" in data.attrs else {}
    if "bounds" in data.attrs:
        scaled.attrs["bounds"] = {str(float(label) * week): pair for label, pair in data.attrs["bounds"].items()}
    return scaled


def _common_cell(edges: np.ndarray, horizon: float) -> float:
    """The widest cell, at most 1, of which every edge is a multiple."""
    if np.allclose(edges, np.round(edges), rtol=0, atol=1e-9):
        cell = 1.0
    else:
        unit = edges[edges > 0].min()
        cell = unit / math.lcm(*(Fraction(edge / unit).limit_denominator(1000).denominator for edge in edges))
        cell /= math.ceil(cell)
    if horizon / cell > _MOST_CELLS or not np.allclose(edges / cell, np.round(edges / cell), rtol=0, atol=1e-4):
        raise InputError(
            f"The observations' times must be multiples of one step, at most {_MOST_CELLS:,} of them; "
            f"got times such as {edges[:4].tolist()} up to {horizon:g}. Round them."
        )
    return float(cell)
