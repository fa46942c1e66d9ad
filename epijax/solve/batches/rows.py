"""Trees of arrays with a row for each run, and the table that gathers their results."""

import threading
from typing import Any, NamedTuple

import jax
import numpy as np

from epijax.core.trajectory import Status


class Solved(NamedTuple):
    """What is read from each run, with the row as every array's first axis."""

    values: Any
    error: Any
    status: Any


def row_count(rows: Any) -> int:
    """The length of every array in `rows`."""
    return len(jax.tree.leaves(rows)[0])


def take_rows(rows: Any, indices: Any) -> Any:
    """These rows of every array."""
    return jax.tree.map(lambda column: column[indices], rows)


def write_rows(solved: Solved, where: Any, new: Solved) -> None:
    """Copy `new` into these rows of NumPy arrays."""
    for target, source in zip(jax.tree.leaves(solved), jax.tree.leaves(new), strict=True):
        target[where] = source


def on_host(tree: Any, count: int) -> Any:
    """The first `count` rows of every array, in NumPy."""
    return jax.tree.map(lambda values: np.asarray(values)[:count], tree)


def padded(rows: Any, size: int) -> Any:
    """`rows`, with the last repeated to make `size` of them."""
    count = row_count(rows)
    return rows if count == size else take_rows(rows, np.minimum(np.arange(size), count - 1))


class Table:
    """Room for `count` solved rows, which takes its shapes and layout from the first written. Threads may share it."""

    rows: Solved

    def __init__(self, count: int) -> None:
        self._count, self._lock = count, threading.Lock()

    def write(self, where: Any, new: Solved) -> None:
        """Copy `new` into these rows."""
        with self._lock:
            if not hasattr(self, "rows"):
                self.rows = jax.tree.map(
                    lambda values: np.empty_like(values, shape=(self._count, *values.shape[1:])), new
                )
        write_rows(self.rows, where, new)


def describe_failures(status: np.ndarray, unit: str = "row") -> str:
    """How many runs failed and why; empty if none did."""
    failed = np.flatnonzero(status != Status.OK)
    if not len(failed):
        return ""
    reason = Status(status[failed[0]]).name.lower().replace("_", " ")
    return f"{len(failed):,} of {len(status):,} runs failed; the first is {unit} {failed[0]} ({reason})."
