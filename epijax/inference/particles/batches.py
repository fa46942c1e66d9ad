"""Running many filters: for replicates, parameter sets and starts."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from epijax.inference.particles.state_space import StateSpace
from epijax.runtime.kernels import compiled
from epijax.runtime.rows import map_rows, row_count
from epijax.runtime.threads import on_cpu

_VALUES_ON_AN_ACCELERATOR = 2**22
_MOST_TOGETHER = 64


class Filters(NamedTuple):
    """`job(space, particles, row, *shared)` for a block of rows. Pure, so it can be traced."""

    job: Callable[..., PyTree]
    space: StateSpace
    particles: int
    block: int

    def __call__(self, rows: PyTree, *shared: PyTree) -> PyTree:
        def one(row: PyTree) -> PyTree:
            return self.job(self.space, self.particles, row, *shared)

        if self.block > 1:
            return jax.vmap(one)(rows)
        return jax.tree.map(lambda values: values[None], one(jax.tree.map(lambda values: values[0], rows)))


def filters_of(job: Callable[..., PyTree], space: StateSpace, particles: int) -> Callable[..., PyTree]:
    """A function of any number of rows, and of what they share, that gives each row's result in NumPy.

    A CPU's vectors are filled by one filter's particles, so each core takes a filter of its own, and resamples only
    when that one needs it. An accelerator takes many together.
    """
    fitting = _VALUES_ON_AN_ACCELERATOR // (particles * space.channels.outside)
    block = 1 if on_cpu() else int(np.clip(fitting, 1, _MOST_TOGETHER))
    call = compiled(Filters.__call__, Filters(job, space, particles, block))

    def for_rows(rows: PyTree, *shared: PyTree) -> PyTree:
        return map_rows(call, rows, block, *shared, parallel=row_count(rows) > block)

    return for_rows


def keys_from(rng: np.random.Generator, count: int) -> np.ndarray:
    """A key for each of `count` filters."""
    return rng.integers(2**32, size=(count, 2), dtype=np.uint32)
