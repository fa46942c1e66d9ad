"""Observed values with the interval that each one covers."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from epijax.runtime.errors import InputError

_EPOCH = pd.Timestamp("1970-01-01")


@dataclasses.dataclass(frozen=True, eq=False)
class Intervals:
    """Values, NaN where missing, each covering `lengths` up to `ends`.

    Attributes:
        regular: the usual length of an interval.
        clock: what `ends` count. "date": days since 1970, a date standing for the end of that day.
            "index": the numbers in a Series' index. "model": the model's own time.
        skipped: how many regular intervals lie between rows, with no row of their own.
    """

    values: np.ndarray
    ends: np.ndarray
    lengths: np.ndarray
    regular: float
    clock: str
    skipped: int = 0
    columns: tuple[str, ...] = ()

    @property
    def last_row(self) -> int:
        """The last row that holds a value; the very last if none does."""
        return len(self.values) - 1 - int(np.argmin(np.isnan(self.values).reshape(len(self.values), -1).all(1)[::-1]))

    def place_of(self, moment: Any, name: str) -> float:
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


def to_date(days: Any) -> Any:
    """The date, or dates, of a number of days since 1970."""
    return _EPOCH + pd.to_timedelta(np.round(days), unit="D")


def as_intervals(data: Any, name: str, every: float | None = None) -> Intervals:
    """Read a Series, a DataFrame with a column per group, or an array with a value `every` so often."""
    if isinstance(data, Intervals):
        return data
    is_pandas = isinstance(data, pd.Series | pd.DataFrame)
    try:
        values = data.to_numpy(float, na_value=np.nan, copy=True) if is_pandas else np.array(data, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The data for {name!r} must be numbers, with NaN for missing; {error}.") from None
    if values.ndim == 0 or not values.size:
        raise InputError(f"The data for {name!r} must be a series of values; got {data!r}.")
    columns = tuple(map(str, data.columns)) if isinstance(data, pd.DataFrame) else ()
    if not is_pandas or (isinstance(data.index, pd.RangeIndex) and data.index.step == 1):
        length = every or 1.0
        ends = length * np.arange(1.0, len(values) + 1)
        return Intervals(values, ends, np.full(len(values), length), length, "model", columns=columns)
    ends, clock = _read_index(data.index, name)
    order = np.argsort(ends, kind="stable")
    values, ends = values[order], ends[order]
    lengths, regular = _lengths(ends, clock, data.attrs, every)
    gaps = np.diff(ends) - lengths[1:]
    skipped = round(float(gaps.sum() / regular))
    intervals = Intervals(values, ends, lengths, regular, clock, skipped, columns)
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


def _lengths(ends: np.ndarray, clock: str, attrs: dict[str, Any], every: float | None) -> tuple[np.ndarray, float]:
    """Each row's length, and the regular one."""
    if every is not None:
        return np.full(len(ends), every), every
    gaps = np.diff(ends)
    if (stated := attrs.get("interval")) is not None:
        spans = pd.Series(attrs.get("spans") or {}, dtype=float)
        labels = _read_index(spans.index if clock == "date" else spans.index.astype(float), "spans")[0]
        lengths = pd.Series(spans.to_numpy(), labels).reindex(ends).fillna(stated).to_numpy(float)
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
