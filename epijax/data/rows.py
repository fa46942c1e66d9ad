"""Which rows count, and how rows that share a date become one value."""

import difflib
import shlex

import numpy as np
import pandas as pd

from epijax.data import dates, names
from epijax.data.cells import MISSING, Kind, kind_of, to_text
from epijax.data.counts import to_number
from epijax.data.notes import Notes, counted, listed, option, quoted
from epijax.data.options import Options
from epijax.data.table import Column, Table
from epijax.data.timeline import RowTimes, read_days
from epijax.runtime.errors import InputError

_FALSE = {"false", "falsch", "f", "no", "n"}
_TRUE = {"true", "wahr", "t", "yes", "y"}


def select_rows(table: Table, options: Options, notes: Notes) -> Table:
    """The rows that match every condition in `where`."""
    for key, wanted in options.where.items():
        column = table.column(table.find(key))
        values = [to_text(value) for value in (wanted if pd.api.types.is_list_like(wanted) else [wanted])]
        keep = np.zeros(len(table), bool)
        for value in values:
            keep |= column.spread(_matches(column, value, table, options), bool)
        _warn_of_lookalikes(column, values, keep, notes)
        shown = " or ".join(map(quoted, values))
        notes.add(f"Kept the rows where {column.name!r} is {shown}: {keep.sum():,} of {len(table):,}.")
        table = table.take(keep)
    return table


def _warn_of_lookalikes(column: Column, values: list[str], keep: np.ndarray, notes: Notes) -> None:
    """A few rows of "Lazio*" among those of "Lazio" are likely the same place, unlike a full set of "West Virginia"."""
    wanted = [value.casefold() for value in values if len(value) > 3 and kind_of(value) is Kind.TEXT]
    alike = [code for code, text in enumerate(column.texts) if any(value in text.casefold() for value in wanted)]
    if len(alike) > 1:
        left_out = np.bincount(column.codes[~keep], minlength=len(column.texts))
        if rare := [column.cite(code) for code in alike if 0 < left_out[code] < keep.sum() / 2][:3]:
            notes.warn(f"Left out rows with a similar {column.name!r}: {listed(rare)}.")


def _matches(column: Column, value: str, table: Table, options: Options) -> list[bool]:
    found = [text.casefold() == value.casefold() for text in column.texts]
    fields = dates.date_fields(value)
    if fields and not fields.separator and not any(found):
        texts = ["" if text.casefold() in MISSING else text for text in column.texts]
        days = read_days(Column(column.name, texts, column.codes, column.rows), table, options.day_first, Notes())
        found = [day == dates.day_number(fields) for day in days]
    elif not any(found) and (number := to_number(value, ".")) is not None:
        # A spreadsheet turns 06 into 6, but a cell that kept its zero is a code and matches only itself.
        found = [
            to_number(text, ".") == number and not (text[0] == "0" and text[1:2].isdigit()) for text in column.texts
        ]
    if not any(found):
        near = difflib.get_close_matches(value, column.texts[:5000], n=1)
        raise InputError(
            f"No {'remaining ' * (table.chosen is not None)}row has {quoted(value)} in column {column.name!r}; "
            f"it holds {listed([quoted(text) for text in sorted(column.texts[:5000])], 25)}."
            + (f" Did you mean {quoted(near[0])}?" if near else "")
        )
    return found


def without_totals(table: Table, name: str, notes: Notes) -> Table:
    """The table without rows that have "Total", or the header again, in the column `name`."""
    column = table.column(name)
    extra = [bool(names.TOTAL.match(text)) or text.casefold() == name.casefold() for text in column.texts]
    if not any(extra) or all(extra):
        return table
    dropped = column.spread(extra, bool)
    notes.add(f"Skipped totals or repeated headers in row {listed(np.unique(column.rows[dropped]).tolist())}.")
    return table.take(~dropped)


def hide_unreported(table: Table, values: np.ndarray, taken: set[str], notes: Notes) -> np.ndarray:
    """Zeros become missing in rows that a column such as `reporting` marks as false."""
    for name in table.cells:
        if name in taken or names.squashed(name) not in names.REPORTING:
            continue
        column = table.column(name)
        flags = [text.casefold() for text in column.texts]
        if set(flags) <= _FALSE | _TRUE | {"0", "1", ""}:
            hidden = column.spread([flag in _FALSE | {"0"} for flag in flags], bool) & (values == 0)
            if hidden.any():
                notes.warn(
                    f"Read {counted(hidden.sum(), 'zero')} as missing, because {name!r} is false in those rows.",
                    kind="correction",
                )
                values = np.where(hidden, np.nan, values)
    return values


def dated_rows(table: Table, time: str, timeline: RowTimes, values: np.ndarray | None, notes: Notes) -> np.ndarray:
    """Which rows have a date. A count with a blank one is an error, unless it is the total of the others."""
    dated = ~np.isnan(timeline.ends)
    rows = table.row_numbers()
    if not dated.any():
        raise InputError("None of the selected rows has a date.")
    if dated.all():
        return dated
    where = listed(rows[~dated][:5].tolist()) + ", ..." * int((~dated).sum() > 5)
    if values is None:
        notes.warn(f"Left out {counted((~dated).sum(), 'case')} with no date (row {where}).")
        return dated
    cells, lost = table.raw(time), 0.0
    for place in np.flatnonzero(~dated & ~np.isnan(values)):
        if to_text(cells[place]):  # the file says that the date is unknown
            lost += values[place]
        elif place != len(values) - 1 or not np.isclose(values[place], np.nansum(values[dated])):
            raise InputError(f"Row {rows[place]} has the count {values[place]:.12g} but no date.")
    if lost:
        notes.warn(f"Left out a count of {lost:.12g} in all whose date is unknown (row {where}).")
    else:
        notes.add(f"Skipped row {where}, with no date and no count other than a total.")
    return dated


def one_row_per_time(
    table: Table, timeline: RowTimes, values: np.ndarray, taken: set[str], options: Options, notes: Notes
) -> tuple[RowTimes, np.ndarray]:
    """The rows in order of time, added up where `sum_rows` allows it."""
    codes, ends = pd.factorize(timeline.ends, sort=True)
    sizes = np.bincount(codes)
    some_row = np.empty(len(ends), int)
    some_row[codes] = np.arange(len(codes))
    if sizes.max() == 1:
        return timeline.take(some_row), values[some_row]
    crowded = table.take(codes == sizes.argmax())
    labels = _telling_apart(crowded, taken)
    vintages = [label for label in labels if names.says(label.name, names.VINTAGE)]
    if not options.sum_rows or vintages:
        raise _repeats(timeline.label(ends[sizes.argmax()]), crowded, vintages if options.sum_rows else labels)
    totals = np.bincount(codes, values)
    _check_parts(labels, codes, values, totals, sizes, notes)
    across = f", across {listed([repr(label.name) for label in labels])}" if labels else ""
    notes.add(f"Added up the rows that share a date (up to {sizes.max():,}){across}.")
    if options.gaps != "zero" and (short := sizes < sizes.max()).any():
        totals[short] = np.nan
        notes.warn(
            f"The sum is missing on {counted(short.sum(), 'date')} with fewer than {sizes.max():,} rows. "
            f"If an absent row means no cases, use {option('gaps', 'zero')}."
        )
    return timeline.take(some_row), totals


def _telling_apart(table: Table, taken: set[str]) -> list[Column]:
    """The columns that differ among these rows and look like labels, names before codes."""
    kinds = {name: table.kind(name) for name in list(table.cells)[:200] if name not in taken}
    labels = [name for name, kind in kinds.items() if kind in (Kind.TEXT, Kind.DATE)]
    labels += [name for name in kinds if name not in labels and names.says(name, names.LABEL - names.MEASURE)]
    labels += [name for name, kind in kinds.items() if name not in labels and kind is Kind.MISSING]
    return [column for column in map(table.column, labels) if len(column.texts) > 1]


def _repeats(time: str, crowded: Table, labels: list[Column]) -> InputError:
    problem = f"Dates repeat: {time} is in {len(crowded):,} rows ({listed(crowded.row_numbers().tolist(), 4)})."
    adding = f"add the rows up with {option('sum_rows', True)}"
    if any(names.says(name, names.IDENTIFIER | names.PERSONAL) for name in crowded.cells):
        problem += f" If each row is one case, use {option('line_list', True)}."
    if not labels:
        return InputError(f"{problem} Remove the duplicates, choose among them with --where COLUMN=VALUE, or {adding}.")
    choices = "; ".join(f"{label.name!r} ({listed([*map(quoted, sorted(label.texts))], 25)})" for label in labels[:4])
    name, value = labels[0].name, min(labels[0].texts)
    example = f"--where {shlex.quote(f'{name}={value}')} (where={ ({name: value})!r} in Python)"
    alternative = "" if any(names.says(label.name, names.VINTAGE) for label in labels) else f", or {adding}"
    return InputError(f"{problem} They differ in {choices}. Choose one, as in {example}{alternative}.")


def _check_parts(
    labels: list[Column], codes: np.ndarray, values: np.ndarray, totals: np.ndarray, sizes: np.ndarray, notes: Notes
) -> None:
    """A national row among its regions would count every case twice."""
    for label in labels:
        for text in label.texts:
            if kind_of(text) is Kind.TEXT and (names.TOTAL.fullmatch(text) or text.casefold() in ("all", "all ages")):
                raise InputError(
                    f"Column {label.name!r} has a {text!r} row, so the sum would count cases twice. "
                    f"Choose that row, or the others, with {option('where')}."
                )
    largest = np.zeros(len(totals))
    np.fmax.at(largest, codes, values)
    telling = (sizes > 2) & (totals > 0)
    if telling.sum() > 2 and np.isclose(2 * largest, totals, rtol=0.02)[telling].mean() > 0.9:
        notes.warn(
            "On nearly every date one row equals the sum of the others. If it is their total, cases are "
            f"counted twice: choose that row with {option('where')}."
        )
