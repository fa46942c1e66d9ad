"""Quiet periods: weeks with so few cases that they show no chain of transmission, and the waves that end them."""

from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from epijax.data.intervals import Intervals, runs

FORTNIGHT, FEW_CASES = 14, 21
"""With fewer cases than this in a fortnight, chance alone puts Rt in doubt by over half its value."""
_SHORTEST, _SILENT_START = 21, 7


class QuietPeriod(NamedTuple):
    """Days from the start of the series: the first that is quiet, and the first after it."""

    first: int
    stop: int
    ends_in_a_wave: bool


def daily_counts(data: Intervals) -> np.ndarray:
    """Each report spread evenly over the days that it covers, with straight lines across gaps."""
    reports, begins = data.reports(), data.ends[0] - data.lengths[0]
    counts = reports.values.reshape(len(data.ends), -1).sum(axis=1)
    rates = np.append(counts / np.maximum(reports.covered, 1e-9), np.nan)[reports.row]
    days = np.arange(np.ceil(data.ends[-1] - begins)) + 0.5
    by_day = rates[np.minimum(np.searchsorted(data.ends - begins, days), len(rates) - 1)]
    known = np.isfinite(by_day)
    return np.interp(days, days[known], by_day[known]) if known.any() else np.full(len(days), np.inf)


def quiet_periods(counts: np.ndarray, few: float = FEW_CASES) -> list[QuietPeriod]:
    """The stretches of at least three weeks in which every fortnight of these daily counts has `few` cases."""
    quiet = np.zeros(len(counts), bool)
    totals = np.cumsum(np.append(0, counts))
    for first in np.flatnonzero(totals[FORTNIGHT:] - totals[:-FORTNIGHT] <= few):
        quiet[first : first + FORTNIGHT] = True
    periods = [
        QuietPeriod(first, stop if stop == len(counts) else _wave_start(counts, first, stop), stop < len(counts))
        for first, stop in runs(quiet)
    ]
    periods = [period for period in periods if period.stop - period.first >= _SHORTEST]
    silent = int(np.argmax(counts > 0))
    if silent >= _SILENT_START and not (periods and periods[0].first == 0):
        periods.insert(0, QuietPeriod(0, silent, True))
    return periods


def _wave_start(counts: np.ndarray, first: int, stop: int) -> int:
    """The day on which a step in the rate of cases is most likely, near the end of a quiet stretch."""
    begin = max(first, stop - 4 * FORTNIGHT)
    window = counts[begin : stop + 1]
    days = np.arange(max(1, len(window) - _SHORTEST), len(window))
    before = np.cumsum(window)[days - 1]
    # A wave that takes off within days must not hide its first cases.
    after = np.cumsum(np.minimum(window, 10)[::-1])[::-1][days]
    rates = before / days, after / (len(window) - days)
    likelihood = xlogy(before, rates[0]) + xlogy(after, rates[1]) - before - after
    return begin + int(days[np.argmax(np.where(rates[1] > rates[0], likelihood, -np.inf))])
