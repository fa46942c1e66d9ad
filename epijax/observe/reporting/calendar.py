"""A reporting calendar as a user states it: `["Sat", "Sun", "2023-12-25..2023-12-26", "Fri..Wed from 2024-04-01"]`."""

import numpy as np

from epijax.data.intervals import Intervals, to_date
from epijax.runtime.errors import InputError

_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
Closure = tuple[float, float, float]


def weekday_name(day: float) -> str:
    """The weekday of a number of days since 1970."""
    return _WEEKDAYS[to_date(day).weekday()]


def stated_closures(entries: list[object], data: Intervals) -> tuple[Closure, ...]:
    """The `Intervals.closures` for weekdays, dates, and ranges of either."""
    closures = tuple(closure for entry in entries for closure in _closures(entry, data))
    if len({first % 7 for first, _, every in closures if every == 7}) == 7:
        raise InputError(f"The closed days must leave a day of the week for reports; got {entries!r}.")
    return closures


def stated_place(entry: object, data: Intervals, name: str) -> float:
    """A date, or a number where the data have none, as the data's `ends` count it."""
    is_number = data.clock != "date" and isinstance(entry, str) and entry.strip().replace(".", "", 1).isdigit()
    return data.place_of(float(str(entry)) if is_number else entry.strip() if isinstance(entry, str) else entry, name)


def _closures(entry: object, data: Intervals) -> list[Closure]:
    days, _, since = entry.partition(" from ") if isinstance(entry, str) else (entry, "", "")
    ends = days.split("..", 1) if isinstance(days, str) else [days]
    weekdays = [_weekday(end) for end in ends]
    if None in weekdays:
        places = [stated_place(end, data, "A closed day that is not a weekday, such as 'Sat',") for end in ends]
        if since or places[-1] < places[0]:
            raise InputError(f"Closed dates must be one date, or FIRST..LAST in that order; got {entry!r}.")
        return [(places[0], places[-1], 1.0)]
    if data.clock != "date" or data.regular != 1:
        raise InputError(f"A closed weekday needs daily counts with dates; got {entry!r}.")
    first, last = (day for day in (weekdays[0], weekdays[-1]) if day is not None)
    start = stated_place(since, data, "The start of a closed weekday") if since else float(data.ends[0]) - 7
    offsets = (np.arange(first, first + (last - first) % 7 + 1) - to_date(start).weekday()) % 7
    return [(start + int(offset), np.inf, 7.0) for offset in offsets]


def _weekday(entry: object) -> int | None:
    text = entry.strip().casefold() if isinstance(entry, str) else ""
    return next((day for day, name in enumerate(_WEEKDAYS) if len(text) > 1 and name.casefold().startswith(text)), None)
