"""Types and helpers for values that may be NumPy arrays or JAX tracers.

Every eager JAX operation compiles on first use, so work on known values is done in NumPy.
"""

from types import ModuleType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree, Shaped

from epijax.runtime.settings import dispatch_on_the_calling_thread
from epijax.runtime.trees import Tree

dispatch_on_the_calling_thread()  # here, as every module that computes imports this one

Array: TypeAlias = jax.Array | np.ndarray
"""Values that are NumPy arrays where they are known, and JAX arrays where they are traced."""

Scalar: TypeAlias = int | float | Shaped[Array, ""]
"""One number, known or traced."""


def is_traced(*trees: PyTree) -> bool:
    """Whether any leaf is being traced by jit, grad or vmap."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: PyTree) -> ModuleType:
    """`jax.numpy` if anything is traced, else NumPy."""
    return jnp if is_traced(trees) else np


def float_type() -> np.dtype:
    """float64, unless the user has turned it off."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def float_spec(*shape: int) -> jax.ShapeDtypeStruct:
    """What stands for a float array of this shape in a trace."""
    return jax.ShapeDtypeStruct(shape, float_type())


def as_floats(value: object) -> Any:
    """A float array of one fixed type, so that ints, floats and arrays all share a compilation."""
    return namespace(value).asarray(value, dtype=float_type())


def to_numpy(value: ArrayLike | np.generic) -> np.ndarray:
    """A known array in NumPy, even if it is a random key."""
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return np.asarray(value)


def without_gradients(tree: Tree) -> Tree:
    """A model or any other tree with no derivatives, for searches and error estimates."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.Array) else leaf, tree)


def along_first_axis(values: Array, like: Array) -> Any:
    """`values` with trailing axes added, to broadcast against the leading axes of `like`."""
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))
