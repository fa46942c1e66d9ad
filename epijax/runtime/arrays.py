"""Helpers for values that may be NumPy arrays or JAX tracers.

Every eager JAX operation compiles on first use, so work on known values is done in NumPy.
"""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

Array: TypeAlias = jax.Array | np.ndarray
"""Values that are NumPy arrays where they are known, and JAX arrays where they are traced."""


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is being traced by jit, grad or vmap."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if anything is traced, else NumPy."""
    return jnp if is_traced(trees) else np


def float_type() -> np.dtype:
    """float64, unless the user has turned it off."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def as_floats(value: Any) -> Any:
    """A float array of one fixed type, so that ints, floats and arrays all share a compilation."""
    return namespace(value).asarray(value, dtype=float_type())


def without_gradients(tree: Any) -> Any:
    """A model or any other tree with no derivatives, for searches and error estimates."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.Array) else leaf, tree)


def along_first_axis(values: Any, like: Any) -> Any:
    """`values` with trailing axes added, to broadcast against the leading axes of `like`."""
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))
