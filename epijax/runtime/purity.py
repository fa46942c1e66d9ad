"""Recognising a function whose result depends only on its arguments and on values that can all be listed.

Such a function need not be traced again. The test is strict: any other is traced every time, which costs only time.
"""

import builtins
import dis
import functools
import types
from collections.abc import Collection, Hashable

import numpy as np

from epijax.runtime.fingerprint import function_contents, names_loaded

_MODULES = {"jax.numpy", "math"}
_BUILTINS = {"abs", "dict", "enumerate", "float", "int", "len", "list", "max", "min", "range", "sum", "tuple", "zip"}
_READ_FILES = {"load", "fromfile"}
_EFFECTS = ("IMPORT_", "STORE_GLOBAL", "STORE_ATTR", "STORE_SUBSCR", "STORE_SLICE", "DELETE_", "LOAD_NAME")
_MOST_BYTES = 100_000
_DEEPEST = 6


class _OpenError(Exception):
    """Something may change unseen."""


def definition_if_pure(function: object, unlisted: Collection[str] = ()) -> Hashable | None:
    """Something that is equal for two functions only if they compute the same; None if that cannot be known.

    Args:
        unlisted: attributes of its arguments through which it could reach other code.
    """
    try:
        return (_definition(function, frozenset({*unlisted, *_READ_FILES}), _DEEPEST),)
    except _OpenError:
        return None


def _definition(node: object, unlisted: frozenset[str], depth: int) -> object:
    def each(*nodes: object) -> object:
        return tuple(_definition(own, unlisted, depth - 1) for own in nodes)

    if not depth:
        raise _OpenError
    if node is None or type(node) in (bool, int, float, str):
        return repr(node)
    if type(node) is np.ndarray or isinstance(node, np.generic):
        if node.dtype.kind in "biuf" and node.nbytes <= _MOST_BYTES:
            return type(node), node.dtype, node.shape, node.tobytes()
    elif type(node) is tuple:
        return each(*node)
    elif isinstance(node, types.ModuleType) and node.__name__ in _MODULES:
        return node
    elif type(node) is types.FunctionType and not vars(node) and _only_computes(node.__code__, unlisted):
        code, defaults, keywords, cells, named = function_contents(node)
        missing = named.keys() - node.__globals__.keys()
        if missing <= _BUILTINS and len(cells) == len(code.co_freevars):
            fixed = tuple(getattr(builtins, name) for name in sorted(missing))
            return code, fixed, each(defaults, *(keywords or {}).items(), *cells, *named.values())
    elif _is_our_record(type(node)):
        return type(node), each(*vars(node).items())
    raise _OpenError


def _is_our_record(kind: type) -> bool:
    return kind.__module__.startswith("epijax.") and getattr(vars(kind).get("__dataclass_params__"), "frozen", False)


@functools.lru_cache(maxsize=256)
def _only_computes(code: types.CodeType, unlisted: frozenset[str]) -> bool:
    """Whether the code changes nothing outside itself, and names no attribute that leads out of sight."""
    attributes = names_loaded(code, ("LOAD_ATTR", "LOAD_METHOD"))
    steps = dis.get_instructions(code)
    return (
        not any(name in unlisted or name.startswith("_") for name in attributes)
        and not any(step.opname.startswith(_EFFECTS) or _rebinds_outer(step, code) for step in steps)
        and all(_only_computes(inner, unlisted) for inner in code.co_consts if isinstance(inner, types.CodeType))
    )


def _rebinds_outer(step: dis.Instruction, code: types.CodeType) -> bool:
    return step.opname == "STORE_DEREF" and step.argval in code.co_freevars
