"""Steering which operations XLA's CPU back end joins into one loop, which can halve the time of a solver's step.

Left alone, it gives each result and each division a loop of its own, and repeats in each the stages before it.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from epijax.runtime.arrays import Array


def stored_or_zero(is_wanted: Array, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`function(*arguments)`, or zeros. XLA stores what enters and leaves a branch, so neither is worked out twice."""

    def zeros(*arguments: PyTree) -> PyTree:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *arguments))

    return jax.lax.cond(is_wanted, function, zeros, *arguments)


def as_one_loop(function: Callable[[Array], Array], numbers: Array) -> Array:
    """`function(numbers)`, as a loop of one pass. XLA runs a small loop on one thread, and shares out other work."""
    function = jax.jit(function, inline=True)  # traced once
    passes = 1 + ((numbers[0] < 0) & (numbers[0] > 1))  # XLA would unroll a count that it could see

    def one_pass(done: Array, _: Array) -> Array:
        return function(numbers + done)

    return jax.lax.fori_loop(0, passes, one_pass, jnp.zeros_like(jax.eval_shape(function, numbers)))


@jax.custom_jvp
def in_one_pass(arrays: list[jax.Array]) -> list[jax.Array]:
    """These arrays of one shape, unchanged. Only a reduction may have several results, so each is a sum of halves."""
    halves = [jnp.broadcast_to(array[..., None] / 2, (*array.shape, 2)) for array in arrays]
    zeros = [jnp.zeros((), array.dtype) for array in arrays]
    return jax.lax.reduce(halves, zeros, lambda one, other: jax.tree.map(jnp.add, one, other), (arrays[0].ndim,))


@in_one_pass.defjvp
def _unchanged(primals: PyTree, tangents: PyTree) -> PyTree:
    # Under vmap the reduction gives every result the batch's axis, and so must this. XLA drops the unused sum.
    return [jnp.where(False, sum(primals[0]), array) for array in primals[0]], tangents[0]


def add_rows(table: jax.Array, places: jax.Array, rows: jax.Array) -> jax.Array:
    """A table of zeros with these rows written at these places, which must be in it. It is differentiable."""
    return table.at[places].add(rows, mode="promise_in_bounds")


def _set_rows(table: jax.Array, places: jax.Array, rows: jax.Array) -> jax.Array:
    return table.at[places].set(rows, mode="promise_in_bounds", wrap_negative_indices=False)


set_rows = jax.custom_batching.custom_vmap(_set_rows)
"""The same without derivatives. Under vmap it has one index, not two, which is several times faster."""


@set_rows.def_vmap
def _set_rows_of_each(size: int, is_batched: list[bool], *arrays: jax.Array) -> tuple[jax.Array, bool]:
    table, places, rows = (
        own if batched else jnp.broadcast_to(own, (size, *own.shape))
        for own, batched in zip(arrays, is_batched, strict=True)
    )
    places = places + table.shape[1] * jnp.arange(size, dtype=places.dtype)[:, None]
    flat = (jnp.swapaxes(own, 0, 1).reshape(-1, *own.shape[2:]) for own in (places, rows))  # as a scan stacks them
    return _set_rows(table.reshape(-1, *table.shape[2:]), *flat).reshape(table.shape), True
