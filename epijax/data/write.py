"""Writing files that are whole or absent, and CSV that is safe to open in a spreadsheet."""

import os
import re

import pandas as pd

from epijax.runtime.files import write_atomically

_SIGNED_NUMBER = re.compile(r"[+-]([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
# A spreadsheet set to split on semicolons or tabs starts a new cell after them, whatever the quoting.
_FORMULA_START = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@＝＋－＠])")


def csv_text(frame: pd.DataFrame) -> str:
    """The frame as CSV, with ISO dates and no cell that a spreadsheet would run. The index is written if named."""
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index()
    safe = frame.set_axis([_defuse(name) for name in frame.columns], axis=1)
    for position, dtype in enumerate(safe.dtypes):
        if dtype.kind not in "biufmM":
            safe.isetitem(position, safe.iloc[:, position].astype(object).map(_defuse))
    return safe.to_csv(index=False, lineterminator="\n")


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write `csv_text(frame)` atomically, in UTF-8."""
    with write_atomically(path) as draft:
        draft.write_text(csv_text(frame), encoding="utf-8", newline="")


def _defuse(cell: object) -> object:
    if isinstance(cell, pd.Timestamp) and cell == cell.normalize():
        return cell.date()
    if not isinstance(cell, str) or _SIGNED_NUMBER.fullmatch(cell):
        return cell
    return _FORMULA_START.sub(r"\1'", cell)
