"""Reading what earlier versions of the format stored in another way."""

import re
from collections.abc import Mapping
from typing import Any

from epijax.checks import Check

# Version 1 kept only the text of a warning. These are its sentences, which can no longer change.
_ABOUT_INPUT = "About the input: "
_KINDS_BY_TEXT = {
    "The chains disagree": "rhat",
    "The draws of": "ess",
    "The model could not be solved": "failed_solves",
    "The model cannot be solved": "failed_solves",
    r"\d+ of \d+ transitions diverged": "divergences",
    r"\d+ of \d+ transitions were cut short": "tree_depth",
    r"The \w+ approximation is a poor match": "pareto_k",
    "The search for the best fit": "mode_not_found",
    "Two separate sets of values": "second_mode",
    r"The data cannot tell (\S+) and (\S+) apart": "confounded",
    "R0 (?:does not exist|is 0)": "no_r0",
    _ABOUT_INPUT: "input",
}


def migrated(class_name: str, fields: Mapping[str, Any]) -> dict[str, Any]:
    """The stored fields of one of epijax's classes, as it now has them."""
    current = dict(fields)
    if class_name == "Diagnostics" and isinstance(texts := current.pop("warnings", None), tuple):
        current["checks"] = tuple(map(_check, texts))
    return current


def _check(text: str) -> Check:
    for pattern, kind in _KINDS_BY_TEXT.items():
        if found := re.match(pattern, text):
            return Check(kind, text, found.groups())
    return Check("poor_fit", text)
