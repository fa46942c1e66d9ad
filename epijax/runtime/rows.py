"""Trees of arrays with a row for each draw or run, and running code that is compiled for a fixed number of rows."""

from collections.abc import Callable, Sequence
from types import EllipsisType
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import PyTree

from epijax.runtime.threads import map_on_cores, next_device
from epijax.runtime.trees import Tree

Index: TypeAlias = int | slice | np.ndarray | Sequence[int | np.integer | EllipsisType]


def row_count(rows: PyTree) -> int:
    """The length of every array in `rows`."""
    return len(jax.tree.leaves(rows)[0])


def take_rows(rows: Tree, where: Index) -> Tree:
    """These rows of every array."""
    return jax.tree.map(lambda column: column[where], rows)


def write_rows(rows: Tree, where: Index, new: Tree) -> None:
    """Copy `new` into these rows of NumPy arrays."""
    for target, source in zip(jax.tree.leaves(rows), jax.tree.leaves(new), strict=True):
        target[where] = source


def on_host(rows: Tree, count: int) -> Tree:
    """The first `count` rows of every array, in NumPy."""
    return jax.tree.map(lambda values: np.asarray(values)[:count], rows)


def padded(rows: Tree, size: int) -> Tree:
    """`rows`, with the last repeated to make `size` of them."""
    count = row_count(rows)
    return rows if count == size else take_rows(rows, np.minimum(np.arange(size), count - 1))


def map_rows(
    function: Callable[..., PyTree], rows: PyTree, size: int, *arguments: PyTree, parallel: bool = False
) -> PyTree:
    """`function(rows, *arguments)` for any number of rows, in NumPy, by calls on exactly `size` rows each.

    One compilation therefore serves any number. `parallel` shares the calls among cores and devices.
    """

    def call(first: int) -> PyTree:
        return function(padded(take_rows(rows, slice(first, first + size)), size), *arguments)

    def call_and_wait(first: int) -> PyTree:
        with next_device():
            return on_host(call(first), size)

    count = row_count(rows)
    starts = range(0, count, size)
    results = map_on_cores(call_and_wait, starts) if parallel else map(call, starts)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)
