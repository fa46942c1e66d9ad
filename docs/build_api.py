"""Write docs/api.md from the docstrings of the public names."""

import dataclasses
import inspect
import re
from collections import defaultdict
from pathlib import Path
from typing import Any, get_origin

import epijax as ej

PAGE = Path(__file__).with_name("api.md")
TOPICS = {
    "core": "Models, schedules and transforms",
    "solve": "Running",
    "models": "The catalogue",
    "analysis": "Analysis",
    "data": "Reading data",
    "observe": "Observations",
    "inference": "Priors and fitting",
    "forecast": "Forecasts",
    "control": "Control",
    "uncertainty": "Uncertainty",
    "report": "The report",
    "runtime": "Errors and warnings",
}


def call_form(name: str, thing: Any) -> str:
    """The call, with simple defaults and no annotations."""
    if isinstance(thing, type) and not dataclasses.is_dataclass(thing):
        return name
    words, keywords_only = [], False
    for parameter in inspect.signature(thing).parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY and not keywords_only:
            words.append("*")
        keywords_only = parameter.kind in (parameter.KEYWORD_ONLY, parameter.VAR_POSITIONAL)
        stars = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}.get(parameter.kind, "")
        simple = isinstance(parameter.default, int | float | str | tuple | None)
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}" if simple else "=..."
        words += [] if parameter.name == "self" else [f"{stars}{parameter.name}{default}"]
    return f"{name}({', '.join(words)})"


def as_markdown(thing: Any) -> str:
    """A docstring, with the entries of its Args, Attributes and Raises as lists."""
    text = inspect.cleandoc(thing.__doc__ or "")

    def section(match: re.Match[str]) -> str:
        entries = re.sub(r"(?m)^    ([\w*]+(?:, \w+)*): ", r"- `\1`: ", match[2])
        return f"{match[1]}:\n\n" + re.sub(r"(?m)^ +", "  " if entries.startswith("-") else "", entries)

    return re.sub(r"(?m)^(Args|Attributes|Raises|Returns):\n((?:    .*\n?)+)", section, text)


def entry(name: str, thing: Any) -> list[str]:
    lines = [f"### `{name}`", f"`{call_form(name, thing)}`", as_markdown(thing)]
    members = vars(thing).items() if isinstance(thing, type) else []
    for member_name, member in members:
        function = getattr(member, "fget", member)
        if not member_name.startswith("_") and inspect.isfunction(function) and function.__doc__:
            form = member_name if isinstance(member, property) else call_form(member_name, function)
            lines.append(f"**`.{form}`** {as_markdown(function)}")
    return lines


def public_things() -> dict[str, Any]:
    things = {f"ej.{name}": getattr(ej, name) for name in ej.__all__ if name != "models"}
    things = {name: thing for name, thing in things.items() if get_origin(thing) is None}  # not the annotations
    return things | {f"ej.models.{name}": getattr(ej.models, name) for name in ej.models.__all__}


def page() -> str:
    by_topic = defaultdict(list)
    for name, thing in sorted(public_things().items(), key=lambda item: item[0].lower()):
        by_topic[thing.__module__.split(".")[1]] += entry(name, thing)
    parts = ["# API reference", "Built from the docstrings by `python docs/build_api.py`."]
    for folder, title in TOPICS.items():
        parts += [f"## {title}", *by_topic[folder]]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
