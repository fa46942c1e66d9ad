"""Counts that are published only as a range, such as "<5" or "1-4", so that nobody can be identified."""

import re
from collections.abc import Collection

_BELOW = re.compile(r"(?P<sign><=?|≤) ?(?P<high>[0-9]{1,6})")
_BETWEEN = re.compile(r"(?P<low>0|[1-9][0-9]{0,5}) ?(-|–|—|to|bis) ?(?P<high>[1-9][0-9]{0,5})")
_MOST_RANGES = 2  # more than that in a column are labels, such as bands of age


def to_range(text: str, *, zeros_shown: bool = False) -> tuple[float, float] | None:
    """The least and the greatest count that `text` allows, or None if it is no range.

    Where zeros are published as zeros, "<5" hides 1 to 4.
    """
    if found := _BELOW.fullmatch(text):
        high = int(found["high"]) - (found["sign"] == "<")
        return (float(zeros_shown and high > 0), float(high)) if high >= 0 else None
    found = _BETWEEN.fullmatch(text)
    return (float(found["low"]), float(found["high"])) if found and int(found["low"]) < int(found["high"]) else None


def hidden_counts(texts: Collection[str]) -> set[str]:
    """The ranges among a column's cells, if they stand for its small counts."""
    ranges = {text for text in texts if to_range(text)}
    return ranges if len(ranges) <= _MOST_RANGES and any(text.isdigit() for text in texts) else set()
