"""`epijax read`."""

import math

from epijax.cli.selection import CaseFile, Selection, with_selection


@with_selection
def read(file: CaseFile, selection: Selection) -> None:
    """Print the series in a case file as epijax understands it.

    The CSV goes to standard output, with an empty count where it is missing. Every choice and change goes to
    standard error.
    """
    series = selection.read(file)
    dated = series.index.dtype.kind == "M"
    times = [time.date().isoformat() if dated else _plain(time) for time in series.index]
    print("date,count", *(f"{time},{_plain(count)}" for time, count in zip(times, series, strict=True)), sep="\n")


def _plain(number: float) -> str:
    return "" if math.isnan(number) else f"{number:.15g}"
