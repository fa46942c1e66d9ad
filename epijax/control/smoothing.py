"""Smooth stand-ins for a maximum, a tail mean and a quantile."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

_BISECTIONS = 56


def _root(falling: Callable[[Any], Any], low: Any, high: Any) -> Any:
    def halve(_: Any, ends: tuple[Any, Any]) -> tuple[Any, Any]:
        middle = (ends[0] + ends[1]) / 2
        above = falling(middle) > 0
        return jnp.where(above, middle, ends[0]), jnp.where(above, ends[1], middle)

    low, high = jax.lax.fori_loop(0, _BISECTIONS, halve, (low, high))
    return (low + high) / 2


def _simplex_level(values: Any) -> Any:
    """The level above which the values' parts add up to 1, by Newton's method, which ends in a few steps."""

    def rise(levels: tuple[Any, Any]) -> tuple[Any, Any]:
        above = values > levels[1]
        level = (jnp.where(above, values, 0).sum(axis=-1, keepdims=True) - 1) / above.sum(axis=-1, keepdims=True)
        return levels[1], jnp.maximum(level, levels[1])

    low = values.max(axis=-1, keepdims=True) - 1
    return jax.lax.while_loop(lambda levels: jnp.any(levels[1] > levels[0]), rise, (low - 1, low))[1]


def soft_maximum(values: Any, last_weights: Any, sharpness: Any, cap: Any = None) -> tuple[Any, Any]:
    """The largest weighted mean along the last axis, less a charge for moving the weights. Also the weights.

    It is what the method of multipliers makes of a maximum (Bertsekas 1982): differentiable, and equal to the
    maximum once the weights, fed back, stop moving. With a `cap` on the weights it is a vector's tail mean.
    """
    fixed = jax.lax.stop_gradient(values)
    pushed = last_weights + sharpness * (fixed - fixed.max(axis=-1, keepdims=True))
    if cap is None:
        level = _simplex_level(pushed)
    else:
        level = _root(lambda level: jnp.clip(pushed - level, 0, cap).sum() - 1, pushed.min() - cap, pushed.max())
    weights = jnp.clip(pushed - level, 0, cap)
    weights = weights / weights.sum(axis=-1, keepdims=True)
    return (weights * values - (weights - last_weights) ** 2 / (2 * sharpness)).sum(axis=-1), weights


def soft_quantile(values: Any, probability: Any, width: Any) -> Any:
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
