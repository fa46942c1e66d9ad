"""What a field's annotation declares, read from the objects that it names and never from its text.

`Parameter` and its kin carry a `ParameterKind` in `Annotated`, which an alias keeps. An annotation that is a string,
as under `from __future__ import annotations`, has its names looked up where the class was defined.
"""

import ast
import builtins
import dataclasses
import enum
import functools
import inspect
import sys
import typing
from collections import ChainMap
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, NamedTuple, TypeAlias


class ParameterKind(enum.Enum):
    """The marker that each of the aliases carries, with that alias's name as its value."""

    PLAIN = "Parameter"
    SHARE = "Share"
    COUNT = "CountParameter"
    ARRAY = "ArrayParameter"


Parameter: TypeAlias = Annotated[Any, ParameterKind.PLAIN]
"""A model's field that takes a number, an array by group, a schedule, a function of t, or a prior."""

ArrayParameter: TypeAlias = Annotated[Any, ParameterKind.ARRAY]
"""A `Parameter` that is an array in its own right, such as a matrix of rates. It is never read as by group."""

# What a name is taken for if it does not exist at run time, as when it is imported only for a type checker.
_BY_NAME = {kind.value: kind for kind in ParameterKind} | dict.fromkeys(("Mapping", "MutableMapping"), Mapping)


class Declaration(NamedTuple):
    """What one field is declared to hold.

    Attributes:
        kinds: of the parameters in it; empty if it holds none.
        is_mapping: it is a dict of values by name, and not one value by group.
        is_structure: it is an `int`, a `bool` or a `str`, and so is compiled in.
    """

    kinds: frozenset[ParameterKind] = frozenset()
    is_mapping: bool = False
    is_structure: bool = False


def remember_scope(cls: type) -> None:
    """Keep what a class's string annotations name, as a function's variables do not outlast it.

    Call it from a base's `__init_subclass__`.
    """
    texts = [hint for hint in inspect.get_annotations(cls).values() if isinstance(hint, str)]
    wanted = {node.id for text in texts for node in ast.walk(_parsed(text)) if isinstance(node, ast.Name)}
    frames, frame = [], inspect.currentframe()
    while wanted and frame and (frame := frame.f_back):
        name = frame.f_code.co_qualname
        encloses = name == "<module>" or cls.__qualname__.startswith(f"{name}.<locals>.")
        if encloses and frame.f_globals.get("__name__", "builtins") == cls.__module__:
            frames.append(frame)
    scope = ChainMap(*(frame.f_locals for frame in frames), *(frame.f_globals for frame in frames))
    cls.__scope__ = {name: scope[name] for name in wanted if name in scope}  # type: ignore[attr-defined]


@functools.lru_cache(maxsize=4096)
def declaration(cls: type, name: str) -> Declaration:
    """What the field `name` of a dataclass is declared to hold; nothing in particular if there is no such field."""
    owner = next((base for base in cls.__mro__ if name in inspect.get_annotations(base)), None)
    if owner is None or not dataclasses.is_dataclass(cls):
        return Declaration()
    annotations, module = inspect.get_annotations(owner), sys.modules.get(owner.__module__)
    members = {key: member for key, member in vars(owner).items() if key not in annotations}
    scope = {**vars(builtins), **getattr(module, "__dict__", {}), **members.get("__scope__", {}), **members}
    parts = list(_parts(annotations[name], scope, ()))
    return Declaration(
        frozenset(part for part in parts if isinstance(part, ParameterKind)),
        any(isinstance(part, type) and issubclass(part, Mapping) for part in parts),
        len(parts) == 1 and any(parts[0] is plain for plain in (int, bool, str)),
    )


def _parsed(text: str) -> ast.AST:
    try:
        return ast.parse(text.strip(), mode="eval").body
    except SyntaxError:  # such as an array's shape
        return ast.Constant(None)


def _looked_up(node: ast.expr, scope: Mapping[str, object]) -> object:
    if isinstance(node, ast.Attribute):
        return getattr(_looked_up(node.value, scope), node.attr, _BY_NAME.get(node.attr))
    return scope.get(node.id, _BY_NAME.get(node.id)) if isinstance(node, ast.Name) else None


def _parts(hint: object, scope: Mapping[str, object], within: tuple[object, ...]) -> Iterator[object]:
    """The classes and markers in a hint, through strings, aliases, unions and generics. Nothing is evaluated."""
    inner: list[object]
    if any(hint is outer for outer in within):  # a recursive alias
        return
    if isinstance(hint, str):
        inner = [_parsed(hint)]
    elif isinstance(hint, ast.Name | ast.Attribute):
        inner = [_looked_up(hint, scope)]
    elif isinstance(hint, ast.AST):
        inner = [hint.value] if isinstance(hint, ast.Constant) else list(ast.iter_child_nodes(hint))
    elif origin := typing.get_origin(hint):
        inner = [origin, *typing.get_args(hint)]
    else:  # a ForwardRef, a NewType and a `type` statement each wrap another hint
        inner = [getattr(hint, at) for at in ("__forward_arg__", "__supertype__", "__value__") if hasattr(hint, at)]
        if not inner:
            yield hint
    for part in inner:
        yield from _parts(part, scope, (*within, hint))
