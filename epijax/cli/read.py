"""`epijax read`."""

import math

from epijax.cli.selection import CaseFile, Selection, with_selection


@with_selection
def read(file: CaseFile, selection: Selection) -> None:
    """Print the series in a case file as epijax understands it.

    The CSV goes to standard output, with an empty count where it is missing, and a hidden one as a range. Every
    choice and change goes to standard error.
    """
    series = selection.read(file)
    dated = series.index.dtype.kind == "M"
    times = [time.date().isoformat() if dated else _plain(time) for time in series.index]
    # "<5" reads back as 1 to 4 only beside zeros, and as 0 to 4 only without.
    least = 1 if (series == 0).any() else 0
    ranges = {
        label: f"<{_plain(high + 1)}" if low == least else f"{_plain(low)}-{_plain(high)}"
        for label, (low, high) in series.attrs.get("bounds", {}).items()
    }
    rows = (f"{time},{ranges.get(time) or _plain(count)}" for time, count in zip(times, series, strict=True))
    print("date,count", *rows, sep="\n")


def _plain(number: float) -> str:
    return "" if math.isnan(number) else f"{number:.15g}"
