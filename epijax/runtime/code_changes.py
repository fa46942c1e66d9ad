"""Noticing that a variable which a user's code reads from outside has changed.

Compiled code holds such a value as a constant, so without this a new value would quietly be ignored.
"""

import contextlib
import dataclasses
import functools
import inspect
import numbers
import sysconfig
import types
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from epijax.core.schedules import Function

_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_last_read: weakref.WeakKeyDictionary[Callable[..., Any], dict[str, int]] = weakref.WeakKeyDictionary()
FORGETTERS: list[Callable[[], None]] = [jax.clear_caches]
"""Each empties one store of what was learnt by tracing."""


def cache_of_traces(function: Callable[..., Any]) -> Any:
    """`functools.lru_cache`, for a function that traces a user's code."""
    cached = functools.lru_cache(maxsize=256)(function)
    FORGETTERS.append(cached.cache_clear)
    return cached


def forget_if_changed(tree: Any) -> None:
    """Drop all traced and compiled code, if the user's code in `tree` now reads other numbers from outside."""
    waiting, seen, changed = list(_code_in(tree)), set(), False
    while waiting:
        function = inspect.unwrap(waiting.pop())
        if not _is_users(function) or function in seen:
            continue
        seen.add(function)
        values = _read_by(function)
        waiting += [value for value in values.values() if isinstance(value, types.FunctionType)]
        now = {name: _digest(value) for name, value in values.items()}
        changed |= _last_read.get(function, now) != now
        _last_read[function] = now
    for forget in FORGETTERS if changed else ():
        forget()


def _is_users(function: Any) -> bool:
    if not isinstance(function, types.FunctionType) or (function.__module__ or "").startswith("epijax."):
        return False
    return not function.__code__.co_filename.startswith(_LIBRARIES)


def _code_in(node: Any) -> Iterator[Any]:
    """The methods of the modules in a tree, and the plain functions in their fields."""
    if isinstance(node, Function):  # each call traces it anew
        return
    if isinstance(node, eqx.Module):
        for kind in type(node).__mro__:
            for member in () if kind.__module__.startswith(("epijax.", "equinox", "builtins")) else vars(kind).values():
                yield getattr(member, "fget", None) or getattr(member, "method", member)
        for field in dataclasses.fields(node):
            yield from _code_in(getattr(node, field.name))
    elif isinstance(node, dict | list | tuple):
        for item in node.values() if isinstance(node, dict) else node:
            yield from _code_in(item)
    elif callable(node):
        yield node


def _read_by(function: types.FunctionType) -> dict[str, Any]:
    def names(code: types.CodeType) -> list[str]:
        inner = [name for part in code.co_consts if isinstance(part, types.CodeType) for name in names(part)]
        return [*code.co_names, *inner]

    values = {name: function.__globals__[name] for name in names(function.__code__) if name in function.__globals__}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # not yet assigned
            values[name] = cell.cell_contents
    return values


def _digest(value: Any) -> int:
    """Of numbers, arrays and collections of them; and of a function's identity, as it may be defined again."""
    if isinstance(value, dict | list | tuple):
        return hash(tuple(filter(None, map(_digest, value.values() if isinstance(value, dict) else value))))
    if isinstance(value, types.FunctionType):
        return id(value)
    if isinstance(value, jax.core.Tracer):
        return 0
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    is_data = isinstance(value, numbers.Number | str | np.ndarray | jax.Array) or hasattr(type(value), "to_numpy")
    return hash(np.asarray(value).tobytes()) if is_data else 0
