"""Sharing a group of flags between commands."""

import functools
import inspect
from collections.abc import Callable

Command = Callable[..., None]


def with_flags(parameter: str, group: type) -> Callable[[Command], Command]:
    """Give a command the fields of the dataclass `group` as flags. Its `parameter` receives them as one value."""
    flags = inspect.signature(group).parameters

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def wrapped(**arguments: object) -> None:
            values = group(**{name: arguments.pop(name) for name in flags})
            command(**{parameter: values}, **arguments)

        parameters = [
            flag.replace(kind=inspect.Parameter.KEYWORD_ONLY)
            for own in inspect.signature(command, eval_str=True).parameters.values()
            for flag in (flags.values() if own.name == parameter else [own])
        ]
        wrapped.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        wrapped.__annotations__ = {flag.name: flag.annotation for flag in parameters}
        return wrapped

    return decorate
