"""Compiling in the background, and calling compiled code cheaply.

A fit needs several compiled functions, and compiling is most of its time. Tracing holds the interpreter's
lock but compiling does not, so each function compiles on a spare core while the next is traced.
"""

import collections
import dataclasses
import math
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from epijax.core.unknown import is_distribution
from epijax.runtime.code_changes import FORGETTERS
from epijax.runtime.threads import core_count
from epijax.runtime.trace_cache import traced_once

_MOST_KEPT = 64
_kept: collections.OrderedDict[Any, Future] = collections.OrderedDict()
# No more at once than there are cores, or the longest would share its core at first, and finish alone.
_compilers = ThreadPoolExecutor(core_count())
FORGETTERS.append(_kept.clear)
TRACING = threading.RLock()
"""numpyro keeps its handlers in one global stack, so only one thread may trace a model at a time."""


@dataclasses.dataclass(frozen=True)
class _Place:
    index: int


def _stable_order(treedef: Any) -> list[int]:
    """The leaves' places, in an order that is the same in every process.

    numpyro lists a distribution's fields in the order of a set, which would change the compiled code's arguments
    from run to run, and so defeat the compilation cache.
    """

    def places(tree: Any) -> Iterator[int]:
        for node in jax.tree.leaves(tree, is_leaf=is_distribution):
            if is_distribution(node):
                yield from places(vars(node))  # JAX sorts a dict
            elif isinstance(node, _Place):
                yield node.index

    found = places(jax.tree.unflatten(treedef, map(_Place, range(treedef.num_leaves))))
    return list(dict.fromkeys([*found, *range(treedef.num_leaves)]))


def _placeholders(rest: tuple[Any, ...], order: list[int]) -> list[Any]:
    """The leaves, with its place among the arguments for each array."""
    places = {index: _Place(place) for place, index in enumerate(order)}
    return [places.get(index, leaf) for index, leaf in enumerate(rest)]


class Kernel:
    """`function(fixed, *arguments)`, compiled for arguments shaped like `examples`.

    `fixed` is any tree, and its arrays are copied to the device once. Another kernel with the same
    function, structure and shapes reuses the compiled code.
    """

    def __init__(self, function: Callable[..., Any], fixed: Any, *examples: Any) -> None:
        leaves, treedef = jax.tree.flatten(fixed)
        rest = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        order = [index for index in _stable_order(treedef) if rest[index] is None]
        self._arrays = jax.device_put([leaves[index] for index in order])

        def flat(arrays: list[Any], *arguments: Any) -> Any:
            given = dict(zip(order, arrays, strict=True))
            return function(jax.tree.unflatten(treedef, [given.get(*item) for item in enumerate(rest)]), *arguments)

        flat.__name__ = function.__name__
        inputs, layout = jax.tree.flatten((self._arrays, examples))
        key = (function, treedef, rest, layout, tuple((x.shape, x.dtype) for x in inputs))
        with TRACING:
            if key not in _kept:
                static = (function, jax.tree.unflatten(treedef, _placeholders(rest, order)))
                arguments = (self._arrays, *examples)
                lowered = jax.jit(traced_once(flat, arguments, static)).lower(*arguments)
                _kept[key] = _compilers.submit(lowered.compile)
                if len(_kept) > _MOST_KEPT:
                    _kept.popitem(last=False)
            _kept.move_to_end(key)
            self._compiled = _kept[key]

    def __call__(self, *arguments: Any) -> Any:
        return self._compiled.result()(self._arrays, *arguments)

    def over_rows(self, rows: Any, size: int, *arguments: Any) -> Any:
        """The kernel, compiled for `size` rows as its first argument, over any number of rows, in NumPy."""
        count = len(jax.tree.leaves(rows)[0])
        chunks = [
            self(jax.tree.map(lambda column, at=first: column[np.arange(at, at + size) % count], rows), *arguments)
            for first in range(0, count, size)
        ]
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *chunks)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """A tree of floats as one vector. Each array that a kernel returns costs microseconds, used or not."""

    vector: Any
    treedef: Any = dataclasses.field(metadata={"static": True})
    shapes: tuple[tuple[int, ...], ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Any) -> "Packed":
        """Inside a kernel: pack `tree`."""
        leaves, treedef = jax.tree.flatten(tree)
        return cls(jnp.concatenate([jnp.ravel(leaf) for leaf in leaves]), treedef, tuple(map(np.shape, leaves)))

    def unpack(self) -> Any:
        """The tree, as NumPy arrays."""
        parts = np.split(np.asarray(self.vector), np.cumsum([math.prod(shape) for shape in self.shapes])[:-1])
        return jax.tree.unflatten(self.treedef, [x.reshape(shape) for x, shape in zip(parts, self.shapes, strict=True)])
