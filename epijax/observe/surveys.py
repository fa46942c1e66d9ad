"""Positives and the numbers tested, row by row."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from epijax.data.intervals import Intervals, as_intervals
from epijax.runtime.arrays import along_first_axis
from epijax.runtime.errors import InputError


def labelled_like(tested: Any, data: Any) -> Any:
    """Plain numbers tested, given the data's index, so that they stay with their rows when those are sorted."""
    is_plain = isinstance(getattr(tested, "index", None), pd.RangeIndex) or not hasattr(tested, "to_numpy")
    if not (is_plain and isinstance(data, pd.Series | pd.DataFrame) and np.shape(tested)[:1] == data.shape[:1]):
        return tested
    if isinstance(tested, pd.DataFrame):
        return tested.set_axis(data.index)
    values = np.asarray(tested)
    if values.ndim == 1:
        return pd.Series(values, data.index)
    return pd.DataFrame(values, data.index, data.columns) if values.shape == data.shape else tested


def as_survey(positives: Intervals, tested: Any, name: str, *, on_one_day: bool) -> tuple[Intervals, np.ndarray]:
    """The positives, missing where nobody was tested, and a number tested above 0 for each of them."""
    numbers = _aligned(positives, tested, name)
    values = positives.values
    possible = np.isfinite(numbers) & (values <= numbers) & (numbers == np.round(numbers))
    for place in np.argwhere(~np.isnan(values) & ~possible)[:1]:
        raise InputError(
            f"The number tested for {name!r} must be whole, and no less than the positives; got "
            f"{values[tuple(place)]:g} of {numbers[tuple(place)]:g} {positives.label(place[0])}."
        )
    positives = dataclasses.replace(positives, values=np.where(numbers > 0, values, np.nan))
    if on_one_day and positives.clock != "model":
        # Otherwise the months between two rounds would be taken as the first one's length, and move t = 0.
        length = min(1.0, float(positives.lengths.min()))
        positives = dataclasses.replace(positives, lengths=np.full(len(values), length), regular=length, skipped=0)
    usable = np.where(np.isfinite(numbers) & (numbers >= 1), numbers, np.nan).reshape(len(values), -1)
    return positives, pd.DataFrame(usable).ffill().bfill().fillna(1.0).to_numpy().reshape(values.shape)


def row_totals(counts: Intervals, name: str) -> np.ndarray:
    """The total of each row, of counts that split it among the columns."""
    values = counts.values
    if values.ndim != 2 or values.shape[1] < 2:
        raise InputError(f"Multinomial noise needs data for {name!r} with a column for each of two or more kinds.")
    for row in np.flatnonzero(np.isnan(values).any(axis=1) & ~np.isnan(values).all(axis=1))[:1]:
        raise InputError(f"A row of {name!r} must be whole, or wholly missing; the one {counts.label(row)} is neither.")
    return values.sum(axis=1)


def _aligned(positives: Intervals, tested: Any, name: str) -> np.ndarray:
    shape = positives.values.shape
    given = as_intervals(tested if np.ndim(tested) else np.full(shape, tested), f"{name}.tested")
    numbers = given.values
    same_rows = given.clock == "model" or np.array_equal(given.ends, positives.ends)
    same_columns = not (given.columns and positives.columns) or sorted(given.columns) == sorted(positives.columns)
    if not same_rows or not same_columns or numbers.shape != shape[: numbers.ndim]:
        raise InputError(
            f"tested must be one number, or have the rows and columns of the data for {name!r}, of shape {shape}; "
            f"got {tested!r}."
        )
    if given.columns and positives.columns:
        numbers = numbers[:, [given.columns.index(column) for column in positives.columns]]
    return np.broadcast_to(along_first_axis(numbers, positives.values), shape)
