"""The flags that choose a series from a case file, defined once for every command that reads one."""

import dataclasses
import enum
import sys
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import epijax as ej
from epijax.checks import Check
from epijax.cli.groups import with_flags
from epijax.runtime.errors import EpijaxWarning, InputError

if TYPE_CHECKING:
    import pandas as pd

CaseFile = Annotated[
    str, Argument(metavar="FILE", help="CSV, TSV or xlsx, gzipped or not; - for standard input.", show_default=False)
]
Negatives = enum.StrEnum("Negatives", ["missing", "spread", "error"])
Gaps = enum.StrEnum("Gaps", ["missing", "zero", "covered"])
Weeks = enum.StrEnum("Weeks", ["iso", "mmwr"])


@dataclasses.dataclass(frozen=True)
class Selection:
    """The flags as given. Each field is one flag."""

    column: Annotated[str | None, Option("--column", metavar="NAME", help="The column of counts.")] = None
    date_column: Annotated[str | None, Option("--date-column", metavar="NAME", help="The column of dates.")] = None
    where: Annotated[
        list[str] | None,
        Option("--where", metavar="COLUMN=VALUE", help="Keep these rows. Repeat it for more columns or values."),
    ] = None
    first: Annotated[str | None, Option("--from", metavar="DATE", help="The first date to keep.")] = None
    last: Annotated[str | None, Option("--to", metavar="DATE", help="The last date to keep.")] = None
    cumulative: Annotated[
        bool | None, Option("--cumulative/--no-cumulative", help="Whether the counts are running totals.")
    ] = None
    day_first: Annotated[bool, Option("--day-first", help="01/02/2020 is 1 February.")] = False
    month_first: Annotated[bool, Option("--month-first", help="01/02/2020 is January 2.")] = False
    negatives: Annotated[Negatives, Option("--negatives", help="What a negative count becomes.")] = Negatives.missing
    gaps: Annotated[
        Gaps | None, Option("--gaps", help="A date with no row is missing, is zero, or is covered by the next count.")
    ] = None
    sum_rows: Annotated[bool, Option("--sum", help="Add up the rows that share a date.")] = False
    line_list: Annotated[bool, Option("--line-list", help="Each row is one case.")] = False
    weeks: Annotated[Weeks | None, Option("--weeks", help="The kind of numbered week.")] = None
    decimal: Annotated[str | None, Option("--decimal", metavar="MARK", help="The decimal mark: . or ,")] = None
    missing: Annotated[
        list[str] | None, Option("--missing", metavar="TEXT", help="Text that stands for no value. Repeatable.")
    ] = None
    sheet: Annotated[str | None, Option("--sheet", metavar="NAME", help="The sheet of a workbook.")] = None
    encoding: Annotated[str | None, Option("--encoding", metavar="NAME", help="The text's encoding.")] = None

    def keywords(self) -> dict[str, Any]:
        """The flags as keywords of `read_cases`."""
        if self.day_first and self.month_first:
            raise InputError("Give --day-first or --month-first, not both.")
        where: dict[str, list[str]] = {}
        for condition in self.where or []:
            name, equals, value = condition.partition("=")
            if not equals:
                raise InputError(f"--where must be COLUMN=VALUE; got {condition!r}.")
            where.setdefault(name.strip(), []).append(value)
        given = {name: str(value) if isinstance(value, enum.Enum) else value for name, value in vars(self).items()}
        start, end, month_first = given.pop("first"), given.pop("last"), given.pop("month_first")
        day_first = self.day_first if self.day_first or month_first else None
        return given | {
            "where": where,
            "start": start,
            "end": end,
            "day_first": day_first,
            "missing": self.missing or [],
        }

    def table(self, file: str) -> "pd.DataFrame":
        """The file's cells, to pass to `read` many times."""
        return ej.read_table(file, sheet=self.sheet, encoding=self.encoding)

    def read(
        self,
        source: "str | pd.DataFrame",
        *,
        quiet: bool = False,
        column: str | None = None,
        where: Mapping[str, str] | None = None,
    ) -> "pd.Series":
        """The series, with what was chosen and changed printed to standard error unless `quiet`.

        `column` replaces its flag, and `where` adds to its own.
        `attrs["checks"]` holds the warnings.
        """
        keywords = self.keywords()
        keywords |= {
            "column": self.column if column is None else column,
            "where": keywords["where"] | dict(where or {}),
        }
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", EpijaxWarning)
            series = ej.read_cases(source, **keywords)
        warned = {str(one.message): Check.of(one.message) for one in caught if isinstance(one.message, EpijaxWarning)}
        series.attrs["checks"] = list(warned.values())
        for note in [] if quiet else series.attrs["notes"]:
            print(f"{'warning' if note in warned else 'note'}: {note}", file=sys.stderr)
        return series

    def release_date(self, table: "pd.DataFrame") -> "pd.Timestamp | None":
        """The date of the one release that the table holds, or that --where picks; None if there is no such."""
        from epijax.data.releases import release_dates

        column, dates = release_dates(table, self.keywords()["day_first"], [self.date_column or ""])
        picked = [values for name, values in self.keywords()["where"].items() if name.lower() == column.lower()]
        labels = picked[0] if picked else list(dates)
        return dates.get(labels[0]) if len(labels) == 1 else None

    def releases(
        self, table: "pd.DataFrame", *, quiet: bool = False, column: str | None = None
    ) -> dict["pd.Timestamp", "pd.Series"]:
        """The series as published on each date, if the table has an as_of column and the flags do not pick one."""
        from epijax.data.releases import release_dates

        taken = [*self.keywords()["where"], self.date_column or ""]
        as_of, dates = release_dates(table, self.keywords()["day_first"], taken)
        labels, found, unread = list(dates), {}, {}
        for label, date in dates.items():
            try:
                found[date] = self.read(table, quiet=quiet or label != labels[-1], where={as_of: label}, column=column)
            except InputError as error:
                if label == labels[-1]:
                    raise
                unread[label] = error  # it may well be older than the region, or than --from
        for label in list(unread)[-1:] if not quiet else ():
            print(f"note: Left out {len(unread)} release(s), the last of {label}. {unread[label]}", file=sys.stderr)
        return found


with_selection = with_flags("selection", Selection)
