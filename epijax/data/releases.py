"""Tables that hold a series as it was published on several dates, which a column `as_of` gives."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from epijax.data import names
from epijax.data.intervals import to_date
from epijax.data.notes import Notes
from epijax.data.table import load_table
from epijax.data.timeline import read_days


def release_dates(
    frame: pd.DataFrame, day_first: bool | None, taken: Collection[str]
) -> tuple[str, dict[str, pd.Timestamp]]:
    """The as_of column, unless it is `taken` for another use; and the date that each of its texts is, in order."""
    name = next((str(name) for name in frame.columns if names.squashed(str(name)) == "asof"), "")
    if not name or "asof" in map(names.squashed, taken):
        return name, {}
    table = load_table(frame, None, None, Notes())
    column = table.column(name)
    days = zip(read_days(column, table, day_first, Notes()), column.texts, strict=True)
    return name, {text: to_date(day) for day, text in sorted(pair for pair in days if np.isfinite(pair[0]))}
