"""One cell at a time: its clean text, and what kind of thing it holds."""

import datetime
import enum
import functools
import re
import unicodedata

import numpy as np
import pandas as pd

from epijax.data.bounds import hidden_counts
from epijax.data.dates import date_fields, month_fields, week_fields

MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "#n/a", "#nv", "<na>", "nan", "nat", "null", "none", "missing", "unknown", "nd", "n.d."]
) | frozenset(["k.a.", "\\n", "?", ".", "..", "...", "-", "--", "–", "—", "不明"])
THREE_DECIMALS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_NUMBER = re.compile(r"[+-]?([0-9]+([ '’.,][0-9]{2,3})*([.,][0-9]*)?|[.,][0-9]+)([eE][+-]?[0-9]+)?")
_INVISIBLE = {ord("−"): "-"} | dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u00ad"))
# Compatibility folding would turn a footnote mark into a digit of the count.
_SUPERSCRIPTS = re.compile("([¹²³⁰⁴-⁹₀-₉①-⑳]+)")


class Kind(enum.Enum):
    MISSING = enum.auto()
    NUMBER = enum.auto()
    DATE = enum.auto()
    TEXT = enum.auto()


def to_text(cell: object) -> str:
    """A cell of any type as text, with plain digits and no stray spaces."""
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    if isinstance(cell, str):
        if not cell.isascii():
            parts = _SUPERSCRIPTS.split(cell.translate(_INVISIBLE))
            cell = "".join(part if i % 2 else unicodedata.normalize("NFKC", part) for i, part in enumerate(parts))
        if cell.startswith('="') and cell.endswith('"'):  # how exports protect leading zeros from Excel
            cell = cell[2:-1]
        return " ".join(cell.split())
    if pd.isna(cell) is True:
        return ""
    if isinstance(cell, float | np.floating):
        text = str(cell).removesuffix(".0")
        return text + "0" if THREE_DECIMALS.fullmatch(text) else text  # a true 1.234 must not pass for 1,234
    if isinstance(cell, np.datetime64):
        cell = pd.Timestamp(cell)
    if isinstance(cell, pd.Period) and cell.freqstr.startswith("W"):
        cell = cell.end_time.date()
    if isinstance(cell, datetime.date):
        return cell.isoformat().removesuffix("T00:00:00")
    return str(cell)


@functools.lru_cache(maxsize=8192)
def kind_of(text: str) -> Kind:
    """What clean text looks like. Weeks and months count as dates, and so do impossible dates."""
    if text.casefold() in MISSING:
        return Kind.MISSING
    if len(text) > 60:
        return Kind.TEXT
    if text.isascii() and text.isdigit():
        return Kind.NUMBER
    if date_fields(text) or week_fields(text) or month_fields(text):
        return Kind.DATE
    return Kind.NUMBER if _NUMBER.fullmatch(text) else Kind.TEXT


def usual_kind(texts: list[str]) -> Kind:
    """The kind of a column, which a few bad cells do not change."""
    hidden = hidden_counts(texts)
    kinds = [Kind.NUMBER if text in hidden else kind_of(text) for text in texts if kind_of(text) is not Kind.MISSING]
    return max((Kind.DATE, Kind.NUMBER, Kind.TEXT), key=kinds.count) if kinds else Kind.MISSING
