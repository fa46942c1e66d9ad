"""Observed values with the interval that each one covers."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from epijax.data.notes import listed
from epijax.runtime.errors import InputError

_EPOCH = pd.Timestamp("1970-01-01")


class Reports(NamedTuple):
    """What was published with each row, once closed rows are added to the next that is open.

    Attributes:
        low, high: the count's bounds, which are equal if it is exact. NaN where the likelihood has no report.
        covered: the time that it covers; 0 for a closed row.
        row: the row that reports each row's cases; the number of rows if that is yet to come.
    """

    low: np.ndarray
    high: np.ndarray
    covered: np.ndarray
    row: np.ndarray

    @property
    def values(self) -> np.ndarray:
        """The counts, with the middle of a range for one that is not exact."""
        return np.where(self.high > self.low, np.floor((self.low + self.high) / 2), self.low)


@dataclasses.dataclass(frozen=True, eq=False)
class Intervals:
    """Values, NaN where missing, each covering `lengths` up to `ends`.

    Attributes:
        regular: the usual length of an interval.
        clock: what `ends` count. "date": days since 1970, a date standing for the end of that day.
            "index": the numbers in a Series' index. "model": the model's own time.
        skipped: how many regular intervals lie between rows, with no row of their own.
        bounds: `(end, low, high)` for each value that is known only to lie in a range, and is NaN in `values`.
        closures: `(first, last, every)` for the rows that have no report of their own: those that end from
            `first` to `last`, on each day (`every` is 1) or on the weekday of `first` (7). They may lie in the future.
        excluded: the ends of the rows that the likelihood leaves out.
    """

    values: np.ndarray
    ends: np.ndarray
    lengths: np.ndarray
    regular: float
    clock: str
    skipped: int = 0
    columns: tuple[str, ...] = ()
    bounds: tuple[tuple[float, float, float], ...] = ()
    closures: tuple[tuple[float, float, float], ...] = ()
    excluded: tuple[float, ...] = ()

    @property
    def last_row(self) -> int:
        """The last row that holds a value; the very last if none does."""
        missing = np.isnan(self.limits()[0]).reshape(len(self.values), -1).all(1)
        return len(self.values) - 1 - int(np.argmin(missing[::-1]))

    @property
    def closed(self) -> np.ndarray:
        """Whether each row's cases come out with a later row."""
        closed = np.zeros(len(self.ends), bool)
        for first, last, every in self.closures:
            closed |= (self.ends >= first) & (self.ends <= last) & ((every == 1) | ((self.ends - first) % every == 0))
        return closed

    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest value of each row, as it was published."""
        low, high = self.values.copy(), self.values.copy()
        for end, least, most in self.bounds:
            low[self.ends == end], high[self.ends == end] = least, most
        return low, high

    def reports(self) -> Reports:
        """The reports that the rows add up to."""
        closed, count = self.closed, len(self.ends)
        row = np.minimum.accumulate(np.where(closed, count, np.arange(count))[::-1])[::-1]

        def totals(values: np.ndarray) -> np.ndarray:
            summed = np.zeros((count + 1, *values.shape[1:]))
            np.add.at(summed, row[closed], np.nan_to_num(values[closed]))
            return summed[:count] + values

        low, high = map(totals, self.limits())
        unused = closed | np.isin(self.ends, self.excluded)
        low[unused] = high[unused] = np.nan
        return Reports(low, high, totals(self.lengths) * ~closed, row)

    def without_gaps(self) -> "Intervals":
        """The same, with a missing value for each interval that was skipped."""
        ends = self.ends[0] + self.regular * np.arange(len(self.ends) + self.skipped)
        places = np.round((self.ends - self.ends[0]) / self.regular).astype(int)
        if not self.skipped or np.ptp(self.lengths) or places[-1] != len(ends) - 1:
            return self
        values = np.full((len(ends), *self.values.shape[1:]), np.nan)
        values[places], ends[places] = self.values, self.ends
        return dataclasses.replace(self, values=values, ends=ends, lengths=np.full(len(ends), self.regular), skipped=0)

    def place_of(self, moment: object, name: str) -> float:
        """A date, or a number where the series has no dates, as `ends` count it."""
        try:
            places, clock = _read_index(pd.Index([moment]), name)
        except InputError:
            clock = ""
        if not clock or (clock == "date") != (self.clock == "date") or not np.isfinite(places[0]):
            kind = "a date such as '2020-04-21'" if self.clock == "date" else "a number, as the data have no dates"
            raise InputError(f"{name} must be {kind}; got {moment!r}.")
        return float(places[0])

    def extended(self, until: float) -> "Intervals":
        """The same, with missing values in regular intervals that reach `until`."""
        count = max(0, int(np.ceil((until - self.ends[-1]) / self.regular - 1e-9)))
        return dataclasses.replace(
            self,
            values=np.concatenate([self.values, np.full((count, *self.values.shape[1:]), np.nan)]),
            ends=np.append(self.ends, self.ends[-1] + self.regular * np.arange(1, count + 1)),
            lengths=np.append(self.lengths, np.full(count, self.regular)),
        )

    def label(self, row: int) -> str:
        """Where a row is, in the user's terms."""
        end = self.ends[row]
        return {"date": f"on {to_date(end):%Y-%m-%d}", "index": f"at {end:g}"}.get(self.clock, f"at t = {end:g}")

    def labels(self, rows: np.ndarray, most: int = 12) -> str:
        """The rows of a mask as a list of dates or numbers, with neighbours joined into ranges."""

        def name(row: int) -> str:
            return self.label(row).split(" ", 1)[1]

        return listed([name(a) if b - a == 1 else f"{name(a)} to {name(b - 1)}" for a, b in runs(rows)], most)


def runs(mask: np.ndarray) -> list[tuple[int, int]]:
    """Where each run of true values starts, and the place after its last."""
    edges = np.flatnonzero(np.diff(mask.astype(int), prepend=0, append=0)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def to_date(days: float | np.ndarray) -> pd.Timestamp | pd.DatetimeIndex:
    """The date, or dates, of a number of days since 1970."""
    return _EPOCH + pd.to_timedelta(np.round(days), unit="D")


def as_intervals(
    data: ArrayLike | pd.Series | pd.DataFrame | Intervals, name: str, every: float | None = None
) -> Intervals:
    """Read a Series, a DataFrame with a column per group, or an array with a value `every` so often."""
    if isinstance(data, Intervals):
        return data
    labelled = data if isinstance(data, pd.Series | pd.DataFrame) else None
    try:
        values = np.array(data, float) if labelled is None else labelled.to_numpy(float, na_value=np.nan, copy=True)
    except (TypeError, ValueError) as error:
        raise InputError(f"The data for {name!r} must be numbers, with NaN for missing; {error}.") from None
    if values.ndim == 0 or not values.size:
        raise InputError(f"The data for {name!r} must be a series of values; got {data!r}.")
    columns = tuple(map(str, data.columns)) if isinstance(data, pd.DataFrame) else ()
    if labelled is None or (isinstance(labelled.index, pd.RangeIndex) and labelled.index.step == 1):
        length = every or 1.0
        ends = length * np.arange(1.0, len(values) + 1)
        return Intervals(values, ends, np.full(len(values), length), length, "model", columns=columns)
    ends, clock = _read_index(labelled.index, name)
    order = np.argsort(ends, kind="stable")
    values, ends = values[order], ends[order]
    lengths, regular = _lengths(ends, clock, labelled.attrs, every)
    gaps = np.diff(ends) - lengths[1:]
    skipped = round(float(gaps.sum() / regular))
    hidden = _by_end(labelled.attrs.get("bounds") or {}, clock) if values.ndim == 1 else {}
    bounds = tuple((end, *hidden[end]) for end in ends[np.isnan(values)].tolist() if end in hidden) if hidden else ()
    intervals = Intervals(values, ends, lengths, regular, clock, skipped, columns, bounds)
    for row in np.flatnonzero((np.diff(ends) == 0) | (gaps < -1e-6 * regular))[:1]:
        raise InputError(
            f"The data for {name!r} must have one row for each interval; "
            f"the row {intervals.label(row + 1)} overlaps the one before it."
        )
    return intervals


def _read_index(index: pd.Index, name: str) -> tuple[np.ndarray, str]:
    if index.hasnans:
        raise InputError(f"The index of the data for {name!r} must have no missing entries; got {index!r}.")
    if pd.api.types.is_numeric_dtype(index):
        return index.to_numpy(float), "index"
    try:
        dates = index.end_time if isinstance(index, pd.PeriodIndex) else pd.to_datetime(index, format="ISO8601")
    except (TypeError, ValueError):
        raise InputError(
            f"The index of the data for {name!r} must hold dates or numbers; got {index[0]!r}. "
            "ej.read_cases reads other forms of date."
        ) from None
    return ((dates.tz_localize(None).normalize() - _EPOCH) / pd.Timedelta(days=1)).to_numpy(float), "date"


def _by_end(by_label: Mapping[str, Any], clock: str) -> dict[float, Any]:
    """An entry of `attrs`, whose keys are dates or numbers as text, with keys as `ends` count them."""
    labels = pd.Index(list(by_label), dtype=object)
    ends = _read_index(labels if clock == "date" else labels.astype(float), "attrs")[0]
    return dict(zip(ends.tolist(), by_label.values(), strict=True))


def _lengths(ends: np.ndarray, clock: str, attrs: dict[str, Any], every: float | None) -> tuple[np.ndarray, float]:
    """Each row's length, and the regular one."""
    if every is not None:
        return np.full(len(ends), every), every
    gaps = np.diff(ends)
    if (stated := attrs.get("interval")) is not None:
        spans = _by_end(attrs.get("spans") or {}, clock)
        lengths = np.array([spans.get(end, stated) for end in ends], float)
        # pandas keeps attrs through resampling, so they are believed only if the rows still fit them.
        if not len(gaps) or np.isclose(gaps, lengths[1:]).any():
            return lengths, float(stated)
    if not gaps.any():
        return np.ones(len(ends)), 1.0
    sizes, counts = np.unique(gaps[gaps > 0].round(9), return_counts=True)
    regular = float(sizes[counts.argmax()])
    if np.allclose(gaps / regular, np.round(gaps / regular)):
        return np.full(len(ends), regular), regular
    return np.append(regular, gaps), regular
