"""Linear algebra that is cheap under vmap and lowers for every device: no eigenvalue routine is called.

Squaring a non-negative A + I again and again leaves v u', its right and left Perron vectors. The Perron root is
then u' A v / u' v, and its derivative is u' dA v / u' v.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PyTree

from epijax.analysis.existence import Flag
from epijax.core.transforms.shapes import PerGroup
from epijax.runtime.arrays import Array, float_type

Vector: TypeAlias = Float[Array, " _"]
Matrix: TypeAlias = Float[Array, "_ _"]

_MOST_UNROLLED = 6
_SQUARINGS = 52


def epsilon() -> float:
    """The spacing of floats at 1."""
    return float(np.finfo(float_type()).eps)


def ratio(above: PerGroup, below: PerGroup, otherwise: float = 0.0) -> jax.Array:
    """`above / below` where `below` is positive, with a finite gradient where it is not."""
    positive = below > np.sqrt(np.finfo(float_type()).tiny)
    return jnp.where(positive, above / jnp.where(positive, below, 1.0), otherwise)


def solve_dominant(matrix: Matrix, columns: Matrix) -> Matrix:
    """`matrix^-1 columns`, for a matrix of rates out and between, which needs no pivoting."""
    size = len(matrix)
    if size > _MOST_UNROLLED:
        return jnp.linalg.solve(matrix, columns)
    if size == 1:
        return columns / matrix
    rows = jnp.concatenate([matrix, columns], axis=1)
    for index in range(size):
        pivot = rows[index : index + 1, 1:] / rows[index, 0]
        rows = jnp.where(np.arange(size)[:, None] == index, pivot, rows[:, 1:] - rows[:, :1] * pivot)
    return rows


def spread(links: Matrix, marked: Bool[jax.Array, " _"]) -> Bool[jax.Array, " _"]:
    """`marked`, and every i that a chain of non-zero `links[i, j]` joins to a marked j."""
    linked = (links != 0).astype(float)

    def step(carry: PyTree) -> PyTree:
        return carry[0] | (linked @ carry[0].astype(float) > 0), carry[0]

    return jax.lax.while_loop(lambda carry: jnp.any(carry[0] != carry[1]), step, (marked, ~marked))[0]


def spectral_radius(matrix: Matrix) -> Float[jax.Array, ""]:
    """The Perron root of a non-negative matrix, which may be reducible or cyclic."""
    if len(matrix) == 1:
        return matrix[0, 0]
    if len(matrix) == 2:
        square = ((matrix[0, 0] - matrix[1, 1]) / 2) ** 2 + matrix[0, 1] * matrix[1, 0]
        root = jnp.where(square <= 0, 0.0, jnp.sqrt(jnp.where(square <= 0, 1.0, square)))
        return (matrix[0, 0] + matrix[1, 1]) / 2 + root
    return _perron_root(matrix)


def _shifted(matrix: Matrix) -> Matrix:
    """Adding the identity leaves the Perron root alone on the spectral circle, where others tied with it."""
    matrix = jnp.where(matrix < 0, 0.0, matrix)
    scale = jax.lax.stop_gradient(jnp.sqrt(jnp.max(matrix @ matrix)))
    return matrix / jnp.where(scale > 0, scale, 1.0) + jnp.eye(len(matrix))


def _squared(power: Matrix) -> Matrix:
    power = power @ power
    return power / jax.lax.stop_gradient(jnp.max(power))


def perron_vectors(matrix: Matrix) -> tuple[Vector, Vector]:
    """The left and right eigenvectors of the Perron root, each adding up to 1. Differentiable."""
    power = jax.lax.fori_loop(0, _SQUARINGS, lambda _, power: _squared(power), _shifted(matrix))
    return power.sum(axis=0) / power.sum(), power.sum(axis=1) / power.sum()


@jax.custom_jvp
def _perron_root(matrix: Matrix) -> Float[jax.Array, ""]:
    def unsettled(carry: PyTree) -> Flag:
        count, power, before = carry
        return (count < _SQUARINGS) & jnp.any(jnp.abs(power - before) > 500 * epsilon() * power + epsilon() ** 2)

    first = _shifted(matrix)
    power = jax.lax.while_loop(unsettled, lambda c: (c[0] + 1, _squared(c[1]), c[1]), (0, first, 0 * first))[1]
    left, right = power.sum(axis=0), power.sum(axis=1)
    return left @ matrix @ right / (left @ right)


@_perron_root.defjvp
def _perron_root_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[jax.Array, jax.Array]:
    left, right = perron_vectors(primals[0])
    return _perron_root(primals[0]), left @ tangents[0] @ right / (left @ right)
