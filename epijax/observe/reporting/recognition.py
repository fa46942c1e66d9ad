"""Applying `closed=` and `outliers=` to a series, and saying what was done, or what should be."""

import dataclasses
from collections.abc import Iterable
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from epijax.checks import Check
from epijax.data.intervals import Intervals, runs
from epijax.data.notes import listed
from epijax.observe.reporting.calendar import Closure, stated_closures, stated_place, weekday_name
from epijax.observe.reporting.closures import Closures, find_closures
from epijax.observe.reporting.outliers import find_outliers
from epijax.runtime.errors import InputError

Days: TypeAlias = Iterable[object] | Literal["auto", False] | None
"""Dates or weekdays; "auto", alone or among them, to recognise more; False for none; None for none, with a warning."""


def recognise(
    data: Intervals,
    closed: Days,
    outliers: Days,
    completeness: np.ndarray,
    *,
    gaps_may_be_closed: bool,
) -> tuple[Intervals, tuple[Check, ...]]:
    """The series with its closures and exclusions, and the findings.

    Args:
        completeness: the share of each row's final count that is expected to show so far.
    """
    (days, find_days), (dates, find_dates) = _entries("closed", closed), _entries("outliers", outliers)
    excluded = [stated_place(date, data, "An outlier") for date in dates]
    if absent := [date for date, end in zip(dates, excluded, strict=True) if end not in data.ends]:
        raise InputError(f"An outlier must be one of the data's rows; got {absent[0]!r}.")
    data = dataclasses.replace(data, closures=stated_closures(days, data), excluded=tuple(excluded))
    checks: list[Check] = []
    best = data  # as it should be fitted, whether or not the user asked for that
    if closed is not False:
        found = find_closures(data, completeness, gaps_may_be_closed=gaps_may_be_closed)
        best = _with_closures(data, found, is_truncated=bool(completeness[-1] < 1))
        checks += _closure_notices(best, found) if find_days else _closure_warnings(data, found)
        data = best if find_days else data
    if (first := _first_report_of_unknown_span(data)) is not None:
        data, best = (dataclasses.replace(one, excluded=(*one.excluded, first)) for one in (data, best))
    if outliers is not False:
        wild, cliff = find_outliers(best, completeness)
        if find_dates:
            data = dataclasses.replace(data, excluded=(*data.excluded, *data.ends[wild].tolist()))
        checks += [_outliers(best, wild, is_handled=find_dates)] if wild.any() else []
        checks += [_cliff(data, cliff, is_truncated=bool(completeness[-1] < 1))] if cliff.any() else []
    if np.isnan(data.reports().low).all():
        raise InputError("The closed days and the outliers must leave at least one report; they leave none.")
    return data, tuple(checks)


def _entries(name: str, given: Days) -> tuple[list[object], bool]:
    """What was stated, and whether to recognise more."""
    if given is True:
        raise InputError(f'{name} must be "auto", a list of days, or False; got True.')
    entries = [] if given is None or given is False else list(given) if pd.api.types.is_list_like(given) else [given]
    stated = [entry for entry in entries if not (isinstance(entry, str) and entry == "auto")]
    return stated, len(stated) < len(entries)


def _with_closures(data: Intervals, found: Closures, *, is_truncated: bool) -> Intervals:
    # Counts that are filled in later come under their own dates, and not with the next report.
    closed = found.habitual | found.single | (found.awaited & (not is_truncated))
    excluded = data.ends[found.lost | (found.awaited & is_truncated)].tolist()
    closures: list[Closure] = [(float(data.ends[a]), float(data.ends[b - 1]), 1.0) for a, b in runs(closed)]
    closures += [(float(data.ends[row]) + 7, np.inf, 7.0) for row in found.weekly]
    return dataclasses.replace(data, closures=(*data.closures, *closures), excluded=(*data.excluded, *excluded))


def _first_report_of_unknown_span(data: Intervals) -> float | None:
    """The first report's end, if the day before the data was closed by habit: it then holds earlier cases too."""
    closed = data.closed
    day_before = np.isin(data.ends, data.ends[0] - 1 + np.array([7, 14]))
    if data.regular != 1 or day_before.sum() < 2 or not closed[day_before].all() or closed.all():
        return None
    return float(data.ends[np.argmin(closed)])


def _weekday(data: Intervals, row: int) -> str:
    return f"{weekday_name(data.ends[row])}s" if data.clock == "date" else f"every 7th row to {data.ends[row]:g}"


def _closure_notices(data: Intervals, found: Closures) -> list[Check]:
    checks = []
    if (closed := found.habitual | found.single).any():
        dates = data.labels(closed, 4)
        if len(runs(closed)) > 4:
            dates = f"{closed.sum():,} dates, the last {data.label(runs(closed)[-1][1] - 1)} ({dates})"
        message = f"Nothing, or next to nothing, was reported on {dates}. The next report is taken to cover them."
        if found.weekly:
            weekdays = [_weekday(data, row) for row in sorted(found.weekly, key=lambda row: (data.ends[row] + 3) % 7)]
            message += f" The forecast expects no report on {listed(weekdays)}."
        checks.append(Check("calendar", message))
    if found.lost.any():
        message = (
            f"The counts for {data.labels(found.lost)} are implausibly low, and the next report did not make up "
            "for them. They are left out of the fit."
        )
        checks.append(Check("calendar", message))
    if found.awaited.any():
        message = (
            f"The counts for {data.labels(found.awaited)} drop to nothing faster than an epidemic can, so they are "
            "taken as not yet reported."
        )
        later = " The forecast adds their cases to the next report." if data.closed[found.awaited].all() else ""
        checks.append(Check("not_yet_reported", message + later))
    return checks


def _closure_warnings(data: Intervals, found: Closures) -> list[Check]:
    rows = found.habitual | found.single | found.lost | found.awaited
    message = (
        f"The counts for {data.labels(rows, 6)} are zero, missing or implausibly low, as when an office is closed. "
        'Taken as they stand, they can make Rt and the forecast wrong. Give closed="auto" to let the next report '
        "cover them, or closed=False if they are real."
    )
    return [Check("implausible_zeros", message)] if rows.any() else []


def _outliers(data: Intervals, wild: np.ndarray, *, is_handled: bool) -> Check:
    counts = data.reports().values.reshape(len(wild), -1).sum(axis=1)
    named = listed([f"{counts[row]:,.0f} {data.label(row)}" for row in np.flatnonzero(wild).tolist()], 20)
    message = f"Far out of line with the reports about it, as a backlog or a mistake would be: {named}."
    if not is_handled:
        advice = ' One such count can move Rt. Give outliers="auto" to leave it out, or outliers=False if it is real.'
        return Check("possible_outlier", message + advice)
    message += " Each such count is left out of the fit."
    if wild[np.flatnonzero(np.isfinite(counts))[-1]]:
        message += " The last report is one, and only the next can tell whether it began a real change."
    return Check("outlier", message)


def _cliff(data: Intervals, cliff: np.ndarray, *, is_truncated: bool) -> Check:
    advice = (
        "The reporting delay that was given does not explain that: check --reporting-delay (truncation= in Python)."
        if is_truncated
        else "Give the reporting delay with --reporting-delay MEAN,SD (truncation= in Python)."
    )
    message = (
        f"The last counts, for {data.labels(cliff)}, fall far below the trend before them. They may be incomplete, "
        f"still filling in as late reports arrive, which makes Rt and the forecast too low. {advice}"
    )
    return Check("incomplete_counts", message)
