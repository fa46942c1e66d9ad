"""Differentiable approximations to a maximum, a tail mean and a quantile.

With weights w on the simplex, last weights w0 and sharpness s, the maximum of v becomes

    max over w of  w . v - |w - w0|^2 / (2 s),

which is what the method of multipliers makes of it (Bertsekas 1982, Constrained Optimization and Lagrange
Multiplier Methods). The p-quantile becomes the q that solves  mean(sigmoid((v - q) / width)) = 1 - p.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Float

from epijax.runtime.arrays import Array

_BISECTIONS = 56

Vectors = Float[Array, "*batch element"]


def _root(falling: Callable[[Array], Array], low: Array, high: Array) -> Array:
    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        above = falling(middle) > 0
        return jnp.where(above, middle, ends[0]), jnp.where(above, ends[1], middle)

    low, high = jax.lax.fori_loop(0, _BISECTIONS, halve, (low, high))
    return (low + high) / 2


def _simplex_level(values: Vectors) -> Float[Array, "*batch 1"]:
    """The level above which the values' parts add up to 1, by Newton's method, which ends in a few steps."""

    def rise(levels: tuple[Array, Array]) -> tuple[Array, Array]:
        above = values > levels[1]
        level = (jnp.where(above, values, 0).sum(axis=-1, keepdims=True) - 1) / above.sum(axis=-1, keepdims=True)
        return levels[1], jnp.maximum(level, levels[1])

    low = values.max(axis=-1, keepdims=True) - 1
    return jax.lax.while_loop(lambda levels: jnp.any(levels[1] > levels[0]), rise, (low - 1, low))[1]


def soft_maximum(values: Vectors, last: Vectors, sharpness: Array, cap: Array | None = None) -> tuple[Array, Vectors]:
    """The smoothed maximum along the last axis, and its weights.

    It equals the maximum once the weights, fed back as `last`, stop moving. With a `cap` on the weights it is a
    vector's tail mean.
    """
    fixed = jax.lax.stop_gradient(values)
    pushed = last + sharpness * (fixed - fixed.max(axis=-1, keepdims=True))
    if cap is None:
        level = _simplex_level(pushed)
    else:
        level = _root(lambda level: jnp.clip(pushed - level, 0, cap).sum() - 1, pushed.min() - cap, pushed.max())
    weights = jnp.clip(pushed - level, 0, cap)
    weights = weights / weights.sum(axis=-1, keepdims=True)
    return (weights * values - (weights - last) ** 2 / (2 * sharpness)).sum(axis=-1), weights


def soft_quantile(values: Float[Array, " draw"], probability: Array, width: Array) -> Float[Array, ""]:
    """The quantile of a vector's values, each blurred by a logistic distribution of scale `width`."""
    fixed = jax.lax.stop_gradient(values)
    level = _root(
        lambda level: jax.nn.sigmoid((fixed - level) / width).mean() - (1 - probability),
        fixed.min() - 20 * width,
        fixed.max() + 20 * width,
    )
    distance = jnp.abs(fixed - level) / width
    influence = jax.nn.softmax(-distance - 2 * jnp.log1p(jnp.exp(-distance)))  # the logistic density
    return level + influence @ (values - fixed)
