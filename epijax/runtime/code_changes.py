"""Noticing that something which a user's code reads has changed, and dropping what was traced from that code.

Compiled code is looked up by a model's classes and by whatever in its fields is not an array. All that those reach
(globals, closures, attributes, items) is compiled in as constants, so a new value would otherwise be ignored.
"""

import dataclasses
import functools
import sys
import sysconfig
import types
from collections.abc import Callable, Hashable, Iterator, Mapping, MutableSequence, Sequence, Set
from numbers import Number
from typing import Any, Concatenate, ParamSpec, TypeVar

import equinox as eqx
import jax
from jaxtyping import PyTree

from epijax.runtime.fingerprint import LIBRARIES, PLAIN, contents, function_contents, names_loaded
from epijax.runtime.trees import Tree, has_shape

Options = ParamSpec("Options")
Result = TypeVar("Result")

FORGETTERS: list[Callable[[], None]] = [jax.clear_caches]
"""Each empties one store of what was learnt by tracing."""

_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_LOADS = ("LOAD_GLOBAL", "LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR", "LOAD_CONST")
_READS_ANY_ATTRIBUTE = {"getattr", "vars", "__dict__", "attrgetter", "asdict", "astuple", "tree", "tree_util"}
_CONSTRUCTORS = {"__init__", "__post_init__"}
# Methods that read every attribute, yet count only where they are called by name.
_BOOKKEEPING = {*_CONSTRUCTORS, "__repr__", "__str__", "__eq__", "__hash__", "__getstate__", "__replace__"}
_DATA = (Mapping, MutableSequence, tuple, Set, Number)
_WRAPPERS = (functools.partial, types.MethodType, property, staticmethod, classmethod)
_MOST_WATCHED = 20_000
_watched: dict[tuple[int, str], tuple[object, list[object]]] = {}
"""By an object's id and an attribute's name: the object, which keeps that id its own, and the value last seen."""


def cache_of_traces(function: Callable[..., Result]) -> Callable[..., Result]:
    """`functools.lru_cache`, for a function that traces a user's code."""
    cached = functools.lru_cache(maxsize=256)(function)
    FORGETTERS.append(cached.cache_clear)
    return cached


def cached_by_shape(
    function: Callable[Concatenate[Tree, Options], Result],
) -> Callable[Concatenate[Tree, Options], Result]:
    """`cache_of_traces`, where `function` is given its first argument with shapes in place of its arrays."""

    @cache_of_traces
    def on_shapes(
        treedef: jax.tree_util.PyTreeDef, leaves: tuple, /, *args: Options.args, **kwargs: Options.kwargs
    ) -> Result:
        return function(jax.tree.unflatten(treedef, leaves), *args, **kwargs)

    @functools.wraps(function)
    def cached(tree: Tree, /, *args: Options.args, **kwargs: Options.kwargs) -> Result:
        leaves, treedef = jax.tree.flatten(tree)
        shapes = tuple(_shape_of(leaf) if has_shape(leaf) else leaf for leaf in leaves)
        return on_shapes(treedef, shapes, *args, **kwargs)

    return cached


def _shape_of(leaf: jax.Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True))


def forget_if_changed(tree: PyTree, *, skip: tuple[type, ...] = ()) -> None:
    """Drop all traced and compiled code, if the user's code in `tree` now reads other values than it last did.

    Args:
        skip: classes that notice changes for themselves.
    """
    now = _Reader(list(_compiled_in(tree, skip))).read()
    is_full = len(_watched) > _MOST_WATCHED + len(now)
    if is_full or any(key in _watched and _watched[key][1] != value for key, (_, value) in now.items()):
        for forget in FORGETTERS:
            forget()
    if is_full:  # no compiled code may outlast its record
        _watched.clear()
    _watched.update(now)


def _package(module: object) -> str:
    return str(module).partition(".")[0]


def _compiled_in(node: object, skip: tuple[type, ...]) -> Iterator[object]:
    """The user's classes in a tree, and the functions and other objects in it that are not arguments."""
    if node is None or isinstance(node, (PLAIN, *skip)) or has_shape(node) or hasattr(type(node), "to_numpy"):
        return
    children: Any
    if isinstance(node, eqx.Module):
        fields = [(field, getattr(node, field.name)) for field in dataclasses.fields(node)]
        children = [child for _, child in fields]
        yield from (child for field, child in fields if "static" in field.metadata and not isinstance(child, Hashable))
    elif isinstance(node, dict | list | tuple):
        children = node.values() if isinstance(node, dict) else node
    elif jax.tree_util.all_leaves([node]):
        yield node
        return
    else:
        children = jax.tree.leaves(node, is_leaf=lambda child: isinstance(child, eqx.Module))
    if _package(type(node).__module__) not in LIBRARIES:
        yield type(node)
    for child in children:
        yield from _compiled_in(child, skip)


@functools.cache
def _is_installed(module: str) -> bool:
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    return module in sys.builtin_module_names or (module != "__main__" and file.startswith(_INSTALLED))


def _attributes(node: object) -> dict[str, object]:
    state: Any = object.__getstate__(node)
    own, slots = state if isinstance(state, tuple) else (state, {})
    return {**(own or {}), **slots}


class _Reader:
    """Finds the value of everything that some code can read.

    An attribute counts only once some code that has been reached names it, so data and results that merely sit on
    the same object cost nothing, and may change freely.
    """

    def __init__(self, roots: Sequence[object]) -> None:
        self._own = {_package(root.__module__) for root in roots if isinstance(root, type)}
        self._names: set[object] = {"func", "__wrapped__"}  # where the standard library's decorators keep a function
        self._waiting: list[tuple[object, str, object]] = [(root, "<itself>", root) for root in roots]
        self._unnamed: list[tuple[object, str, object]] = []
        self._opened: set[int] = set()

    def read(self) -> dict[tuple[int, str], tuple[object, list[object]]]:
        """Entries for `_watched`."""
        found = {}
        while self._waiting:
            owner, name, value = self._waiting.pop()
            found[id(owner), name] = (owner, self._flattened(value))
            if not self._waiting:
                reads_any, unnamed = not self._names.isdisjoint(_READS_ANY_ATTRIBUTE), self._unnamed
                self._waiting = [slot for slot in unnamed if reads_any or slot[1] in self._names]
                self._unnamed = [slot for slot in unnamed if not reads_any and slot[1] not in self._names]
        return found

    def _is_library(self, module: object) -> bool:
        return _package(module) in LIBRARIES or (_package(module) not in self._own and _is_installed(str(module)))

    def _has_foreign_base(self, kind: type) -> bool:
        """Whether a third party's code, which is not read here, may use any of the attributes."""
        modules = (base.__module__ for base in kind.__mro__)
        return any(_package(name) not in sys.stdlib_module_names and self._is_library(name) for name in modules)

    def _is_foreign_object(self, node: object) -> bool:
        return not isinstance(node, type) and self._has_foreign_base(type(node))

    def _flattened(self, value: object) -> list[object]:
        """Data in full, and the id of each function, class, module or plain object, whose attributes then wait."""
        flat: list[object] = []
        waiting = [value]
        seen: dict[int, tuple[int, object]] = {}  # where each container first came; holding it keeps its id its own
        while waiting:
            node = waiting.pop()
            if id(node) in seen:
                flat.append(("again", seen[id(node)][0]))
            elif isinstance(node, jax.core.Tracer):
                flat.append("traced")
            elif isinstance(node, types.CodeType):
                self._names.update(names_loaded(node, _LOADS))
                flat.append(node)
            elif node is None or isinstance(node, PLAIN):
                self._names.update([node] if type(node) is str else [])
                flat.append(node if type(node) in (str, bytes) else repr(node))
            elif isinstance(node, _DATA + _WRAPPERS) or self._is_foreign_object(node):
                seen[id(node)], parts = (len(flat), node), contents(node)
                parts = [parts] if isinstance(parts, bytes) else parts
                while isinstance(node, list) and parts and isinstance(parts[-1], jax.core.Tracer | None):
                    parts.pop()  # code may note each time that it is traced
                if not self._is_library(type(node).__module__):
                    parts += [type(node), _attributes(node)]
                flat.append(len(parts))
                waiting += parts
            else:
                flat.append(id(node))
                self._open(node)
        return flat

    def _open(self, node: object) -> None:
        """Queue the definition and the attributes of a function, a class, a module or a plain object."""
        if id(node) in self._opened:
            return
        self._opened.add(id(node))
        definition: list[Any] = []
        attributes: Mapping[str, object] = {}
        reads_all = False
        if isinstance(node, types.FunctionType):
            is_users, attributes = not self._is_library(node.__globals__.get("__name__")), vars(node)
            if is_users or node.__closure__:  # a library's closure may hold the user's function
                *_, cells, named = definition = function_contents(node, with_globals=is_users)
                if is_users and any(map(_is_plain_class, [*cells, *named.values()])):
                    self._names |= _CONSTRUCTORS
        elif isinstance(node, types.ModuleType):
            attributes = {} if self._is_library(node.__name__) else vars(node)
        elif isinstance(node, type):
            bases = [base for base in reversed(node.__mro__) if not self._is_library(base.__module__)]
            attributes = {name: member for base in bases for name, member in vars(base).items()}
            reads_all = self._has_foreign_base(node)
        else:
            definition, attributes = [type(node)], _attributes(node)
        kept = {name: item for name, item in attributes.items() if not name.startswith("__") or callable(item)}
        # The names count too, as a new attribute may hide one of the class.
        self._waiting.append((node, "<definition>", (definition, " ".join(kept).encode())))
        for name, item in kept.items():
            is_read = name not in _BOOKKEEPING and (reads_all or name.startswith("__"))
            (self._waiting if is_read else self._unnamed).append((node, name, item))


def _is_plain_class(node: object) -> bool:
    return isinstance(node, type) and not issubclass(node, eqx.Module)
