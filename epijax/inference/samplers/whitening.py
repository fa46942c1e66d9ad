"""Improving a whitening from a sampler's own draws.

For a normal target the gradients' covariance is the inverse of the draws'. The geometric mean of the two estimates is
far less noisy than the draws' covariance alone (Seyboldt and others, nutpie).
"""

import numpy as np
from jaxtyping import Float

from epijax.runtime.arrays import Array, namespace


def better_whitening(
    positions: Float[Array, "*draw size"], gradients: Float[Array, "*draw size"]
) -> Float[Array, "size size"]:
    """The symmetric matrix by which to multiply a frame's own."""
    size = positions.shape[-1]
    rows = (values.reshape(-1, size) for values in (positions, gradients))
    spread, stiffness = (x.T @ x + (5 + size / 4) * np.eye(size) for x in (x - x.mean(0)[None] for x in rows))
    root, inverse_root = _powers(stiffness, 0.5, -0.5)
    return _powers(inverse_root @ _powers(root @ spread @ root, 0.5)[0] @ inverse_root, 0.5)[0]


def _powers(matrix: Array, *exponents: float) -> list[Array]:
    xp = namespace(matrix)
    values, vectors = xp.linalg.eigh(matrix)
    values = xp.maximum(values, values.max() * 50 * np.finfo(values.dtype).eps)
    return [vectors * values[None] ** exponent @ vectors.T for exponent in exponents]
