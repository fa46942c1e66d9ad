"""Recognising a wild report, and last reports that fall off a cliff, from the reports about them."""

from typing import NamedTuple

import numpy as np

from epijax.data.intervals import Intervals
from epijax.observe.reporting import scatter

_WILD_RATIO = 2.0
_CLIFF, _WEEKLY_CLIFF, _FAR_BELOW, _USUAL = 0.55, 0.35, 0.3, 0.7  # as shares of the level that the trend gives
_RECENT = 7
_LEAST_COMPLETE = 0.05


class Outliers(NamedTuple):
    """Masks of rows: single `wild` reports, and the last reports if they go over a `cliff`."""

    wild: np.ndarray
    cliff: np.ndarray


def find_outliers(data: Intervals, completeness: np.ndarray) -> Outliers:
    """The outliers among a series' reports, of which each is expected to show the share `completeness` so far."""
    reports, size = data.reports(), len(data.ends)
    counts = reports.values.reshape(size, -1).sum(axis=1)
    covered = np.bincount(reports.row, data.lengths * completeness, size + 1)[:size]
    rows = np.flatnonzero(np.isfinite(counts) & (covered > _LEAST_COMPLETE * reports.covered))
    wild, cliff = np.zeros((2, size), bool)
    if len(rows) < 6:
        return Outliers(wild, cliff)
    counts, exposure, ends = counts[rows], covered[rows], data.ends[rows]
    if data.regular == 1:
        exposure = exposure * _weekday_factors(counts, exposure, ends, reports.covered[rows])
    spread = scatter.overdispersion(counts, exposure)
    is_sparse = scatter.rolling_median(reports.covered[rows], 5) > 3
    high = _far_above(counts, exposure, spread, is_sparse)
    falling, alone = _cliff(counts[~high], exposure[~high], ends[~high], spread[-1], is_sparse[-1])
    wild[rows[high]] = True
    cliff[rows[~high][len(rows) - high.sum() - falling :]] = True
    return Outliers(wild | (cliff & alone), cliff)


def _weekday_factors(counts: np.ndarray, exposure: np.ndarray, ends: np.ndarray, covered: np.ndarray) -> np.ndarray:
    """How each report's weekday stands to its week, in the other weeks nearby."""
    logs = np.log((counts + 0.5) / exposure)
    departures = logs - scatter.rolling_median(logs, 7)
    factors, noise = np.zeros(len(counts)), np.sqrt(1 / scatter.rolling_median(counts + 1, 15) + 0.02)
    for row, end in enumerate(ends):
        apart = np.abs(ends - end)
        alike = departures[(apart % 7 == 0) & (apart > 0) & (apart <= 42) & (covered == covered[row])]
        if len(alike) >= 2:  # drawn towards none by its standard error
            typical = np.median(alike)
            factors[row] = np.sign(typical) * max(0.0, abs(typical) - noise[row] / np.sqrt(len(alike)))
    return np.exp(factors)


def _far_above(counts: np.ndarray, exposure: np.ndarray, spread: np.ndarray, is_sparse: np.ndarray) -> np.ndarray:
    """The reports far above the level on both sides. After a step, the later side is as high."""
    rates = counts / exposure
    padded = np.pad(rates, 3, constant_values=np.nan)
    windows = np.lib.stride_tricks.sliding_window_view(padded, 3)
    before, after = padded[2:-4], padded[4:-2]
    sides = np.ma.median(np.ma.masked_invalid([windows[:-4], windows[4:]]), axis=2).max(axis=0).filled(0.0)
    level = np.fmax(sides, np.fmin(before, after))
    level = np.where(is_sparse, np.fmax(level, np.fmax(before, after)), level)  # a week is long enough for a peak
    level[0] = rates[1:4].max()  # no earlier report vouches for the first, and reporting starts unevenly
    for end, step in ((0, 1), (-1, -1)):  # with one side only, the trend must be allowed for
        near, far = rates[end + step], rates[end + (2 if is_sparse[end] else 4) * step]
        level[end] *= np.clip((near + 0.5) / (far + 0.5), 1, 3) * (1.5 if is_sparse[end] else 1)
    mean = np.maximum(level * exposure, 1.0)
    surprise = scatter.surprise_above(counts, mean, spread + 0.5 / mean)  # the level is an estimate too
    # The last rows bear on the present Rt and the forecast, so they get as many false alarms as all the others.
    tested = np.where(np.arange(len(counts))[::-1] < _RECENT, min(_RECENT, len(counts)), len(counts))
    return (counts > _WILD_RATIO * mean) & (surprise > np.log(tested / scatter.FALSE_ALARMS))


def _cliff(
    counts: np.ndarray, exposure: np.ndarray, ends: np.ndarray, spread: float, is_sparse: bool
) -> tuple[int, bool]:
    """How many last reports are far below the earlier trend, and whether that is one wild report alone."""
    recent, span = (1, 2) if is_sparse else (min(4, len(counts) // 3), 10)
    earlier = slice(-recent - span, -recent)
    times, rates = ends[earlier], (counts / exposure)[earlier]
    logs = np.log(rates + 0.5 / exposure[earlier])
    first, second = np.triu_indices(len(times), 1)
    decline = min(0.0, np.median((logs[second] - logs[first]) / (times[second] - times[first])))  # Theil and Sen
    level = np.median((rates * np.exp(decline * (ends[-1] - times)))[-5:])
    mean = level * np.exp(decline * (ends - ends[-1]))[-recent - 1 :] * exposure[-recent - 1 :]
    last = counts[-recent - 1 :]
    for count in range(1, min(recent, 3) + 1):
        seen, expected = last[-count:].sum(), mean[-count:].sum()
        surprise = scatter.surprise_below(seen, expected, spread / count + spread / 4 + 0.3 / (mean[-1] + 1))
        if seen < (_WEEKLY_CLIFF if is_sparse else _CLIFF) * expected and surprise > -np.log(scatter.FALSE_ALARMS):
            falling = max(count, int(np.argmin(np.append((last < _USUAL * mean)[::-1], False))))
            return falling, falling == 1 and seen < _FAR_BELOW * expected
    return 0, False
