"""What data, models, priors and functions consist of, and a digest of it that is the same in every process."""

import contextlib
import dataclasses
import datetime
import dis
import enum
import functools
import hashlib
import numbers
import types
from collections.abc import Mapping, MutableSequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from epijax.runtime.arrays import to_numpy
from epijax.runtime.trees import is_distribution

PLAIN = str | bytes | int | float | complex | range | enum.Enum | datetime.date | datetime.timedelta | Path | np.dtype
LIBRARIES = {"builtins", "abc", "epijax", "jax", "jaxlib", "numpy", "scipy", "pandas", "numpyro", "equinox"}


def fingerprint(thing: object) -> str:
    """A digest in which a function counts with its code and the variables that it reads; a class with its methods."""
    digest = hashlib.sha256()

    def add(node: object, parents: tuple[int, ...]) -> None:
        parts = [] if id(node) in parents else contents(node)
        if isinstance(parts, bytes):
            digest.update(b"%d:" % len(parts) + parts)
            return
        digest.update(f"{type(node).__name__}({len(parts)})".encode())
        for part in parts:
            add(part, (*parents, id(node)))

    add(thing, ())
    return digest.hexdigest()


def contents(node: Any) -> bytes | list[object]:
    """The value of something plain, or else the things that it holds."""
    if node is None or isinstance(node, PLAIN):
        return repr(node).encode()
    if isinstance(node, np.ndarray | np.generic | jax.Array):
        array = to_numpy(node)
        content = array.tolist() if array.dtype.hasobject else hashlib.sha256(array.tobytes()).digest()
        return [array.dtype.str, array.shape, content]
    if isinstance(node, numbers.Number):
        return repr(node).encode()
    if isinstance(node, Mapping):
        return list(node.items())
    if isinstance(node, MutableSequence | tuple):
        return list(node)
    if isinstance(node, set | frozenset):
        return [*sorted(map(fingerprint, node))]
    if isinstance(node, types.ModuleType):
        return node.__name__.encode()
    if isinstance(node, functools.partial):
        return [node.func, node.args, node.keywords]
    if isinstance(node, types.MethodType):
        return [node.__func__, node.__self__]
    if isinstance(node, property):
        return [node.fget]
    if isinstance(node, types.CodeType):
        return [node.co_code, node.co_consts, node.co_names]
    if isinstance(node, type | types.FunctionType):
        return _definition(node)
    if hasattr(node, "__wrapped__"):
        return [node.__wrapped__]
    if hasattr(node, "to_numpy"):  # pandas
        return [node.to_numpy(), *(getattr(node, labels, None) for labels in ("index", "columns"))]
    if dataclasses.is_dataclass(node):
        return [type(node), *(getattr(node, field.name, None) for field in dataclasses.fields(node))]
    if is_distribution(node):  # it flattens in an order that differs by process, and caches values in __dict__
        fields = sorted({*node.gather_pytree_data_fields(), *node.gather_pytree_aux_fields()})
        return [type(node), {name: getattr(node, name, None) for name in fields}]
    return [type(node), getattr(node, "__name__", None), getattr(node, "__dict__", None)]


def _definition(node: type | types.FunctionType) -> list[object]:
    is_library = str(node.__module__).split(".")[0] in LIBRARIES
    if isinstance(node, type):
        own = {} if is_library else {name: item for name, item in vars(node).items() if not name.startswith("_abc")}
        members = {name: item for name, item in own.items() if name == "__call__" or not name.startswith("__")}
        return [node.__qualname__, members, () if is_library else node.__bases__]
    if is_library and "<locals>" not in node.__qualname__:
        return [node.__qualname__]
    return function_contents(node, with_globals=not is_library)


def function_contents(function: types.FunctionType, *, with_globals: bool = True) -> list[Any]:
    """A function's code, its defaults, and the values that it reads from enclosing functions and from its module."""
    cells = []
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # not yet assigned
            cells.append(cell.cell_contents)
    names = names_loaded(function.__code__, ("LOAD_GLOBAL",)) if with_globals else ()
    read = {name: function.__globals__.get(name) for name in names}
    return [function.__code__, function.__defaults__, function.__kwdefaults__, cells, read]


@functools.lru_cache(maxsize=4096)
def names_loaded(code: types.CodeType, instructions: tuple[str, ...]) -> tuple[str, ...]:
    """The names and strings that these instructions load, in `code` and in the functions defined inside it."""
    loaded = [step.argval for step in dis.get_instructions(code) if step.opname in instructions]
    own = [name for name in loaded if isinstance(name, str)]
    inner = [part for part in code.co_consts if isinstance(part, types.CodeType)]
    return (*own, *(name for part in inner for name in names_loaded(part, instructions)))
