"""Refining a step until the answer is accurate.

`refine` is a loop in Python, for work that compiles, searches or samples at each level. `refine_traced` is a loop
inside compiled code, for step doubling: a run is compared with the one before it, which took half as many steps.
"""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jaxtyping import PyTree

from epijax.core.trajectory import Trajectory
from epijax.runtime.arrays import Array, Scalar
from epijax.solve.accuracy import discrepancy, tolerance

Level = TypeVar("Level")
Result = TypeVar("Result")


def refine(
    attempt: Callable[[Level], tuple[Result, float]],
    level: Level,
    finer: Callable[[Level, float], Level | None],
    allowed: float | None = None,
) -> tuple[Result, float]:
    """The first attempt whose error is `allowed`, or else the last one, with that error.

    Args:
        attempt: the result at a level, such as a `Method` or a number of steps, and its estimated error.
        level: where to start.
        finer: the level to try after one that had this error. It ends the search by giving None, or by raising.
        allowed: by default the solver's tolerance.
    """
    while True:
        result, error = attempt(level)
        if error <= (tolerance() if allowed is None else allowed) or (following := finer(level, error)) is None:
            return result, error
        level = following


def refine_traced(
    solve: Callable[[Scalar], Trajectory],
    least: Scalar,
    most: Scalar,
    allowed: float,
    error_of: Callable[[Scalar, Scalar], Scalar],
) -> tuple[Scalar, Trajectory, Scalar]:
    """Double `solve`'s number of steps, from `least` up to `most`, until its error is `allowed`.

    Under vmap, a batch refines together. There are no reverse-mode derivatives.

    Args:
        error_of: a run's error, from its `discrepancy` with the run before it, and that run's with the one before.

    Returns:
        The number reached, its run and its error.
    """

    def arrays_of(count: Scalar) -> Trajectory:
        return eqx.filter(solve(count), eqx.is_array)

    def unfinished(carry: PyTree) -> Array:
        count, _, _, error = carry
        return unvmap_any(error > allowed) & (2 * count <= most)

    def double(carry: PyTree) -> PyTree:
        count, coarse, last_gap, _ = carry
        count = jnp.maximum(least, 2 * count)
        fine = arrays_of(count)
        gap = discrepancy(fine, coarse)
        return count, fine, gap, error_of(gap, last_gap)

    nothing = jax.tree.map(lambda spec: jnp.full(spec.shape, jnp.nan, spec.dtype), jax.eval_shape(arrays_of, least))
    infinite = jnp.asarray(np.inf, float)
    count, run, _, error = jax.lax.while_loop(unfinished, double, (0 * least, nothing, infinite, infinite))
    return count, run, error
