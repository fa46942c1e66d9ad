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
