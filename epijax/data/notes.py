"""The record of what reading chose and changed, and the wording that its messages share."""

import dataclasses
from collections.abc import Sequence

from epijax.runtime.errors import EpijaxWarning

_FLAGS = {"start": "--from", "end": "--to", "sum_rows": "--sum"}


@dataclasses.dataclass
class Notes:
    """Every sentence in order, and those among them that deserve a warning."""

    sentences: list[str] = dataclasses.field(default_factory=list)
    warnings: list[EpijaxWarning] = dataclasses.field(default_factory=list)

    def add(self, sentence: str) -> None:
        self.sentences.append(sentence)

    def warn(self, sentence: str, *, kind: str = "input") -> None:
        self.sentences.append(sentence)
        self.warnings.append(EpijaxWarning(sentence, kind=kind))


def option(keyword: str, value: object = None) -> str:
    """A setting as both the command and Python spell it."""
    flag = _FLAGS.get(keyword, "--" + keyword.replace("_", "-"))
    if value is None:
        return f"{flag} ({keyword}= in Python)"
    spelled = flag if value is True else flag.replace("--", "--no-") if value is False else f"{flag} {value}"
    return f"{spelled} ({keyword}={value!r} in Python)"


def listed(items: Sequence[object], most: int = 12) -> str:
    """The first few items, and how many more there are."""
    shown = ", ".join(str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def quoted(text: str) -> str:
    """A cell in quotes, cut to a length that suits a message."""
    return repr(str(text) if len(text) <= 80 else text[:77] + "...")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
