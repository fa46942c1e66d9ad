"""The series that `epijax fit` takes from one file: the cases, the imported ones, and earlier releases."""

import contextlib
import sys
from typing import TYPE_CHECKING

from epijax.checks import Check
from epijax.cli.selection import Selection
from epijax.runtime.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

Releases = dict["pd.Timestamp", "pd.Series"]


def read_series(
    file: str, selection: Selection, imported_column: str | None
) -> tuple["pd.Series", "pd.Series | None", Releases]:
    """The cases as last published, any imported ones, and the cases in each release."""
    if imported_column is not None and selection.column is None:
        raise InputError("--imported-column needs --column too, to name the local cases.")
    table = selection.table(file)
    cases, releases = _read(table, selection)
    if imported_column is None:
        return in_days(cases), None, releases
    imported, _ = _read(table, selection, column=imported_column, quiet=True)
    if imported.name == cases.name:
        raise InputError(f"--imported-column must not be --column, which has the local cases; both are {cases.name!r}.")
    filled = [series.dropna().index[[0, -1]].astype(str).tolist() for series in (imported, cases)]
    known = imported.notna() | imported.index.astype(str).isin(list(imported.attrs.get("bounds", ())))
    if (unknown := ~known.reindex(cases.index, fill_value=True) & cases.notna()).any():
        if unknown.iloc[[0, -1]].any() or unknown.mean() > 0.2:
            raise InputError(
                f"The imported cases must have the same dates as the local ones. {imported.name!r} has no count on "
                f"{unknown.sum()} of them, and runs from {' to '.join(filled[0])}; {cases.name!r} from "
                f"{' to '.join(filled[1])}. Write 0 where none arrived, or cut both with --from and --to."
            )
        dates = ", ".join(cases.index[unknown].astype(str)[:12])
        message = f"{imported.name!r} has no count on {dates}, so the counts on either side stand in for it."
        print(f"warning: {message}", file=sys.stderr)
        cases.attrs["checks"].append(Check("correction", message))
    cases.attrs["notes"].append(f"Took the imported cases from {imported.name!r}.")
    print(f"note: {cases.attrs['notes'][-1]}", file=sys.stderr)
    return in_days(cases), in_days(imported), releases


def _read(
    table: "pd.DataFrame", selection: Selection, *, column: str | None = None, quiet: bool = False
) -> tuple["pd.Series", Releases]:
    """A table is a set of releases only if it is not one series: as_of may also say when each row was last changed."""
    try:
        series = selection.read(table, column=column, quiet=quiet)
    except InputError:
        if len(releases := selection.releases(table, column=column, quiet=quiet)) < 2:
            raise
        return _latest(releases), releases
    with contextlib.suppress(InputError):
        if (date := selection.release_date(table)) is not None:
            return series, {date: series}
    return series, {}


def _latest(releases: Releases) -> "pd.Series":
    """The last release. Dates before its first come from the last release that had them."""
    import pandas as pd

    *earlier, series = (releases[date] for date in sorted(releases))
    attrs = series.attrs
    for release in reversed(earlier):
        if len(older := release[release.index < series.index[0]]):
            series = pd.concat([older, series])
            attrs |= {key: release.attrs.get(key, {}) | attrs.get(key, {}) for key in ("spans", "bounds")}
    series.attrs = attrs
    return series


def in_days(cases: "pd.Series") -> "pd.Series":
    """A series numbered by week as one numbered by day, since the flags' durations are in days."""
    if cases.index.dtype.kind == "M" or cases.attrs["unit"] == "day":
        return cases
    if cases.attrs["unit"] is None:
        cases.attrs["notes"].append("The file does not say what its numbers count; they were taken as days.")
        return cases
    from epijax.observe.timeline import rescaled

    days = rescaled(cases, 7)
    notes = [*cases.attrs["notes"], "Week numbers were multiplied by 7: results are by day number."]
    days.attrs = cases.attrs | days.attrs | {"unit": "day", "notes": notes}
    return days
