"""The days on which Rt should not be quoted as known."""

import numpy as np

from epijax.inference.density.problem import Study
from epijax.inference.results.replay import Replay
from epijax.observe.reporting.quiet import FEW_CASES, FORTNIGHT

_WIDE_RATIO, _WIDE_GAP = 4.0, 0.8
_FIRST_GENERATION = 7


def provisional(rt: np.ndarray) -> np.ndarray:
    """The last seven days of (draw, day, ...) values, and any just before that are unusually uncertain."""
    spread = np.log(np.maximum(rt, 1e-12)).std(axis=0)
    unusual = spread > 1.2 * np.median(spread[-8 * 7 :], axis=0)
    unusual[-7:] = True
    return np.logical_and.accumulate(unusual[::-1])[::-1]


def uninformed(study: Study, replay: Replay, rt: np.ndarray) -> np.ndarray:
    """The days of (draw, day, ...) values on which few were seen to be infectious, or the interval is very wide.

    What counts is the cases that would be seen if Rt were 1. Many imports and no local case do show that Rt is low.
    """
    days = rt.shape[1]
    lower, upper = np.quantile(rt, [0.025, 0.975], axis=0)
    marked = (upper > _WIDE_RATIO * lower) & (upper > lower + _WIDE_GAP)
    marked[-FORTNIGHT:] = False  # the last days are always less sure, and are marked as provisional
    if study.timeline.cell != 1 or not all(seen.accumulates and seen.noise.for_counts for seen in study.observations):
        return marked
    cases = np.zeros(days)
    for seen, expected in zip(study.observations, replay.expected, strict=True):
        reports, rows = seen.data.reports(), len(seen.data.ends)
        fitted = (np.median(expected[:, :rows], axis=0) * np.isfinite(reports.low)).reshape(rows, -1).sum(axis=1)
        rates = np.append(fitted / np.maximum(reports.covered, 1), [0.0, 0.0])
        row_of_day = study.timeline.lay_out(seen.data, float(seen.start), study.times).row_of_cell[:days]
        cases += rates[np.minimum(row_of_day, rows)]
    median = np.median(replay.rt[:, :days], axis=0)
    totals = np.append(0, np.cumsum(cases / np.clip(median, 0.02, 1)))
    stops = np.clip(np.arange(days) + 1 - np.array([[0], [_FIRST_GENERATION]]), min(FORTNIGHT, days), days)
    lately, before = totals[stops] - totals[np.maximum(stops - FORTNIGHT, 0)] < FEW_CASES
    # A wave's first days cannot tell arrivals from transmission. If they are the last days, they are provisional.
    few = lately | (before & (np.arange(days) < days - _FIRST_GENERATION))
    return marked | few.reshape(-1, *[1] * (marked.ndim - 1))
