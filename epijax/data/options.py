"""The settings of one reading, checked before any file is opened."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from epijax.data.dates import Moment
from epijax.runtime.errors import InputError

_CHOICES = {
    "negatives": ("missing", "spread", "error"),
    "gaps": (None, "missing", "zero", "covered"),
    "weeks": (None, "iso", "mmwr"),
    "decimal": (None, ".", ","),
    "day_first": (None, True, False),
    "cumulative": (None, True, False),
    "sum_rows": (True, False),
    "line_list": (True, False),
}


@dataclasses.dataclass(frozen=True)
class Options:
    """See `read_cases`."""

    column: str | None
    date_column: str | None
    where: Mapping[str, Any]
    start: Moment | None
    end: Moment | None
    cumulative: bool | None
    day_first: bool | None
    negatives: str
    gaps: str | None
    sum_rows: bool
    line_list: bool
    weeks: str | None
    decimal: str | None
    missing: Sequence[str]

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in choices:
                allowed = ", ".join(repr(choice) for choice in choices if choice is not None)
                raise InputError(f"{name} must be one of {allowed}; got {value!r}.")
        if not isinstance(self.where, Mapping):
            raise InputError(f"where must map columns to values, like {{'region': 'North'}}; got {self.where!r}.")
        if self.cumulative and self.gaps == "zero":
            raise InputError("gaps='zero' cannot apply to a cumulative series: a rise after a gap covers the gap.")
