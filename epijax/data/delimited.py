"""From delimited UTF-8 text to columns of raw cells."""

import collections
import csv
import io
import itertools
import re

import numpy as np
import pandas as pd

from epijax.data import limits
from epijax.data.cells import Kind, kind_of, to_text
from epijax.runtime.errors import InputError

SMALL_BYTES = 1_000_000
_NO_DELIMITER = "\x1f"
_END = "\x1e"
_PACKED_WIDTH = 32


def find_delimiter(content: bytes) -> str:
    """The delimiter that lays bare the most dates and numbers, so a decimal comma is not taken for one."""
    head = [line[:400].decode(errors="ignore") for line in content[:SMALL_BYTES].splitlines()[:200] if line.strip()]
    lines = [line for line in head if not line.startswith("#")][:60] or head
    scores: dict[str, tuple[int, int]] = {}
    for delimiter in ("\t", ";", ",", "|", " ", _NO_DELIMITER):
        if delimiter == " " and scores:
            continue
        rows = [next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) for line in lines]
        widths = collections.Counter(len(row) for row in rows if len(row) > 1)
        if delimiter == _NO_DELIMITER or widths.total() > len(rows) / 4:
            cells = (to_text(cell) for row in rows for cell in row)
            exposed = sum(len(re.findall(r"\w", cell)) for cell in cells if kind_of(cell) in (Kind.DATE, Kind.NUMBER))
            scores[delimiter] = (exposed, max(widths.values(), default=0))
    return max(scores, key=scores.__getitem__)


def split_columns(content: bytes, delimiter: str) -> list[np.ndarray]:
    """One array for each column, with a cell for every row of the file, blank rows included."""
    if len(content) > SMALL_BYTES:
        head = _records(content[:SMALL_BYTES], delimiter, most=300)
        width = max(map(len, head))
        breaks = content.count(b"\n") or content.count(b"\r")
        limits.check_shape(breaks, width)
        if breaks > width and (columns := _split_quickly(content, delimiter, head, width)):
            return columns
    records = _records(content + f"\n{_END}".encode(), delimiter)
    if records.pop() != [_END]:
        raise InputError(f'A quotation mark (") opens in row {len(records) + 1} and never closes.')
    return to_columns(records)


def to_columns(rows: list[list[str]]) -> list[np.ndarray]:
    """Rows of any lengths as columns of one length."""
    limits.check_shape(len(rows), max(map(len, rows), default=0))
    return [np.array(column, object) for column in itertools.zip_longest(*rows, fillvalue="")]


def _records(content: bytes, delimiter: str, most: int | None = None) -> list[list[str]]:
    text = io.TextIOWrapper(io.BytesIO(content), encoding="utf-8", errors="ignore", newline="")
    records: list[list[str]] = []
    try:
        records.extend(itertools.islice(csv.reader(text, delimiter=delimiter, skipinitialspace=True), most))
    except csv.Error as error:
        raise InputError(
            f'Cannot split row {len(records) + 1} into cells: {error}. Look for a quotation mark (") that never closes.'
        ) from None
    return records


def _split_quickly(content: bytes, delimiter: str, head: list[list[str]], width: int) -> list[np.ndarray] | None:
    """The same columns from pandas' parser, or None if the file is too irregular for it."""
    # Numbers and dates stay packed as bytes: making a Python string of each is most of the cost.
    last = head[-2] if len(head) > 1 else []
    packed = {i for i, cell in enumerate(last) if kind_of(to_text(cell)) in (Kind.NUMBER, Kind.DATE)}
    header = delimiter.join(map(str, range(width + 1))).encode() + b"\n" + delimiter.encode() * width + b"\n"
    while True:
        types = {str(i): f"S{_PACKED_WIDTH}" if i in packed else object for i in range(width)}
        try:
            frame = pd.read_csv(
                io.BytesIO(header + content),
                sep=delimiter,
                dtype=types | {str(width): "S1"},
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
            )
        except pd.errors.ParserError:
            return None
        *columns, overflow = (frame[name].to_numpy()[1:] for name in frame.columns)
        if overflow.astype("S1", copy=False).view(np.uint8).any():
            return None
        cut_short = {i for i in packed if _fills_its_width(columns[i])}
        if not cut_short:
            return columns
        packed -= cut_short


def _fills_its_width(cells: np.ndarray) -> bool:
    packed = np.ascontiguousarray(cells, f"S{_PACKED_WIDTH}")
    return bool(packed.view(np.uint8)[_PACKED_WIDTH - 1 :: _PACKED_WIDTH].any())
