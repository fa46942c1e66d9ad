"""Systematic resampling (Kitagawa 1996), in time proportional to the number of particles.

With weights that add up to 1, particle i is picked for each whole k at which (k + u) / count falls within its share of
their running sum, for one uniform u. Its last such k is known directly, so no search is needed. cuthbert avoids the
search by calling back to the host, which would tie the filter to a CPU.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree

from epijax.runtime.arrays import Array
from epijax.solve.stochastic.draws import uniform


def systematic(key: Array, weights: Float[Array, " particle"], count: int) -> Int[jax.Array, " count"]:
    """The places of `count` particles, in order. One whose weight is 0 is never among them."""
    running, offset = jnp.cumsum(weights), jnp.clip(uniform(key, ()).astype(weights.dtype), 1e-6, 1 - 1e-6)
    ends = jnp.floor(running * (count / running[-1]) + offset).astype(np.int32)
    return jnp.minimum(jnp.cumsum(jnp.zeros(count, np.int32).at[ends].add(1, mode="drop")), len(weights) - 1)


def picked(particles: PyTree, places: Int[Array, "*count"]) -> PyTree:
    """These particles of every array."""
    return jax.tree.map(lambda values: jnp.asarray(values).at[..., places].get(mode="promise_in_bounds"), particles)
