"""Making XLA's CPU back end compile a batch's solver step into one loop, which halves its time.

Left alone, it gives each result and each division a loop of its own, and repeats in each the stages before it.
"""

import jax
import jax.numpy as jnp
from jaxtyping import PyTree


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
