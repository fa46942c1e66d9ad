"""Dates, weeks and months as people write them.

General date parsers guess the order of day and month cell by cell. Here a cell is only split into its fields,
and the order is settled once for the whole column.
"""

import datetime
import re
from typing import NamedTuple, TypeAlias

import epiweeks
import numpy as np

Moment: TypeAlias = str | float | datetime.date | np.datetime64
"""A time as the user gives it: a date, or a number where the data have no dates."""

_EPOCH = datetime.date(1970, 1, 1).toordinal()
_MONTH_NAMES = (
    "january januar jänner janvier enero gennaio janeiro januari",
    "february februar février fevrier febrero febbraio fevereiro februari",
    "march märz maerz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre decembre diciembre dicembre dezembro",
)
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, start=1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"  # June or July
}
_CLOCK = re.compile(
    r"(t|,? |_|:)\d{1,2}:\d\d(:\d\d([.,]\d+)?)? ?([ap]\.?m\.?)? ?(z|utc|gmt|uhr|[a-z]{1,3}t)? ?([+-]\d\d(:?\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^((mon|tue|wed|thu|fri|sat|sun)[a-z]*|mo|di|mi|do|fr|sa|so)\.?,? | ?\(\w{1,3}\)$")
_ISO = re.compile(r"(\d{4})-(\d\d)-(\d\d)")
_NUMERIC = re.compile(r"(\d{4}|\d\d?) ?([-/.年]) ?(\d\d?) ?(?:\2|月) ?(\d{4}|\d\d?)[.日]?")
_NAMED = re.compile(r"(\d{4}|\d\d?)[-/. ]*([^\W\d_]{3,})[-/., ]*(\d{4}|\d\d)")
_NAME_FIRST = re.compile(r"([^\W\d_]{3,})[-/. ]*(\d\d?)[-/., ]+(\d{4}|\d\d)")
_WEEK_WORD = r"(?:w|wk|week|kw|ew|se?)"
_YEAR_WEEK = re.compile(rf"(?P<year>[12]\d{{3}})[-/_, 年]*(?:{_WEEK_WORD}|第)[-_ ]?(?P<week>\d\d?)週?")
_WEEK_YEAR = re.compile(rf"{_WEEK_WORD} ?(?P<week>\d\d?)[-/, ]+(?P<year>[12]\d{{3}})")
_BARE_YEAR_WEEK = re.compile(r"(?P<year>[12]\d{3})[-/_ ]?(?P<week>\d\d?)")
_BARE_WEEK_YEAR = re.compile(r"(?P<week>\d\d?)[-/](?P<year>[12]\d{3})")


class Fields(NamedTuple):
    """A date's fields. With a `separator`, they were written first/second/year, and are held as day/month/year."""

    year: int
    month: int
    day: int
    separator: str = ""

    def swapped(self) -> "Fields":
        return self._replace(month=self.day, day=self.month) if self.separator else self


def date_fields(text: str) -> Fields | None:
    """The fields of something shaped like a date, whether or not that day exists. Any time of day is ignored."""
    if match := _ISO.fullmatch(text):
        return Fields(int(match[1]), int(match[2]), int(match[3]))
    text = text.lower().lstrip("'")
    if len(text) > 10:
        text = _WEEKDAY.sub("", _CLOCK.sub("", text).rstrip(","))
        text = re.sub(r"(?<=\d)(st|nd|rd|th|er)\b| (de|of)(?= )", "", text)
    if match := _NUMERIC.fullmatch(text):
        first, separator, second, third = match.groups()
        if len(first) == 4:
            return Fields(int(first), int(second), int(third))
        return Fields(int(third), int(second), int(first), separator) if len(third) > 1 else None
    if match := _NAMED.fullmatch(text):
        day, name, year = match.groups()
        day, year = (year, day) if len(day) == 4 else (day, year)
    elif match := _NAME_FIRST.fullmatch(text):
        name, day, year = match.groups()
    elif match := re.fullmatch(r"(1[6-9]\d\d|2[01]\d\d)([01]\d)([0-3]\d)(t\d{4,6}z?)?", text):
        return Fields(*(int(field) for field in match.groups()[:3]))  # type: ignore[arg-type]
    else:
        return None
    return Fields(int(year), _MONTHS[name], int(day)) if name in _MONTHS else None


def week_fields(text: str, *, bare: bool = False) -> tuple[int, int] | None:
    """The year and week in "2020-W05" and the like; with `bare`, also in "202005" and "2020-05"."""
    for pattern in (_YEAR_WEEK, _WEEK_YEAR, *((_BARE_YEAR_WEEK, _BARE_WEEK_YEAR) if bare else ())):
        if match := pattern.fullmatch(text.lower()):
            return int(match["year"]), int(match["week"])
    return None


def month_fields(text: str) -> tuple[int, int] | None:
    """The year and month in "2020-03", "03/2020" or "March 2020"."""
    if match := re.fullmatch(r"([12]\d{3})[-/年mM](\d\d?)月?", text):
        return int(match[1]), int(match[2])
    match = re.fullmatch(r"(\d\d?|[^\W\d_]{3,}\.?)[-/ ]([12]\d{3})", text)
    month = month_number(match[1]) if match else None
    return (int(match[2]), month) if match and month else None


def month_number(text: str) -> int | None:
    return int(text) if text.isdecimal() else _MONTHS.get(text.lower().rstrip("."))


def day_number(fields: Fields) -> int | None:
    """Days since 1970, or None if there is no such day."""
    year = fields.year
    if year < 100:
        year += 2000 if 2000 + year <= datetime.date.today().year + 10 else 1900
    try:
        return datetime.date(year, fields.month, fields.day).toordinal() - _EPOCH
    except (ValueError, OverflowError):
        return None


def week_end(year: int, week: int, system: str) -> int | None:
    """The last day of an "iso" or "mmwr" week, or None if the year has no such week."""
    try:
        return epiweeks.Week(year, week, "iso" if system == "iso" else "cdc").enddate().toordinal() - _EPOCH
    except (ValueError, OverflowError):
        return None
