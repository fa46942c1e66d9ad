"""The published figures that the demo uses."""

import pandas as pd

SCHOOL_SIZE = 763
BOYS_IN_BED = pd.Series(
    [3.0, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4],
    index=pd.date_range("1978-01-22", periods=14, name="date"),
    name="boys in bed",
)
"""Influenza in an English boarding school (British Medical Journal, 4 March 1978)."""
