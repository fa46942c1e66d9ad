"""Random counts and gamma factors: exact ones for simulation, and ones by inversion for filtering.

Rejection sampling makes every lane of a vector wait for the unluckiest. Inversion has no loop: it maps one uniform
number through the quantile function. A binomial count under 10 comes from the sum of its probabilities. A larger one
comes from the normal asymptotic expansion of Giles and Beentjes (2024): with s² = n p q and a normal score z, it is the
whole part of

    n p + s z + (2 + 2 p + (q - p) z²) / 6 + ((14 p q - 2) z - (1 + 2 p q) z³) / (72 s) + ...

The work is in float32, which is twice as fast. Counts are within 2e-4 of the binomial, in total variation.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from epijax.runtime.arrays import Array, Scalar, along_first_axis

_TERMS = 10
_ROUNDING = 1e-6  # the share of the upper tail that the sum gives up, so that rounding cannot make a wild count
_ADDED_SHAPE = 4


class Draws(NamedTuple):
    """A source of random numbers.

    Attributes:
        fold_in: `fold_in(key, number)` is another key, independent of those for other numbers.
        binomial: counts, for `(key, trials, chance)`.
        log_gamma: the logarithms of gamma factors with mean 1, for `(key, shape)`.
        precision: the type in which chances are worth working out.
    """

    fold_in: Callable[[Array, Scalar], jax.Array]
    binomial: Callable[[jax.Array, Array, Array], jax.Array]
    log_gamma: Callable[[Array, Array], jax.Array]
    precision: type


def _polynomial(x: Array, coefficients: Sequence[Array | float]) -> jax.Array:
    """From the highest power down, by Estrin's scheme. Under Horner's, each product would wait for the one before."""
    terms = list(coefficients)[::-1]
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return jnp.asarray(terms[0])


def _once(values: Array, is_valid: Array) -> jax.Array:
    """`values`, or NaN. XLA repeats cheap operations for each use of their result, but never a division."""
    return jnp.divide(values, jnp.where(is_valid, 1.0, jnp.nan).astype(values.dtype))


def _hashed(key: Array, counter: Array) -> Array:
    """32 random bits for each counter: the finaliser of Appleby's MurmurHash3, once for each word of the key.

    JAX's own generators take as long as all the rest of a binomial draw.
    """
    for word in key:
        counter = counter ^ word
        counter = (counter ^ (counter >> 16)) * np.uint32(0x85EBCA6B)
        counter = (counter ^ (counter >> 13)) * np.uint32(0xC2B2AE35)
        counter = counter ^ (counter >> 16)
    return counter


def _fold_in(key: Array, number: Scalar) -> jax.Array:
    # From the top down, so that no key is made of the bits that `uniform` gives.
    return jnp.asarray(_hashed(key, ~(2 * jnp.asarray(number).astype(np.uint32) + np.arange(2, dtype=np.uint32))))


def uniform(key: Array, shape: tuple[int, ...]) -> jax.Array:
    """float32 numbers above 0 and up to 1, for a key of two 32-bit words. They are finest near 0, for rare events."""
    bits = _hashed(key, jax.lax.iota(np.uint32, math.prod(shape)).reshape(shape)) >> 1
    return _once((bits.astype(np.int32).astype(np.float32) + 0.5) * 2.0**-31, bits <= (key[0] | np.uint32(2**31)))


@functools.cache
def _score_coefficients() -> list[float]:
    """z / (1 - 2 u) is a smooth function of w = sqrt(-log(4 u (1 - u))) (Giles 2011). These fit it, in w - 2."""

    def ratio(w: np.ndarray) -> np.ndarray:
        centred = np.sqrt(-np.expm1(-(w**2)))
        return -ndtri(np.exp(-(w**2)) / (2 + 2 * centred)) / centred

    fitted = np.polynomial.Chebyshev.interpolate(lambda x: ratio(x + 2), 14, domain=[-2, 2.6])
    return fitted.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist()


def normal_quantile(above: Array) -> jax.Array:
    """The score above which lies this share of a normal distribution. `lax.erf_inv` takes twice as long."""
    w = jnp.sqrt(jnp.abs(jnp.log(4 * above * jnp.maximum(1 - above, 2.0**-26))))
    return _once((1 - 2 * above) * _polynomial(w - 2, _score_coefficients()), above > 0)


def _summed_quantile(above: Array, n: Array, p: Array) -> jax.Array:
    """The count, if it is under `_TERMS`. Both series keep the chance of a rare event accurate."""
    ratio, odds = p / (2 - p), p / (1 - p)
    exponent = 2 * n * ratio * _polynomial(ratio * ratio, [1 / k for k in range(11, 0, -2)])  # -n log(1 - p)
    mass, series = jnp.exp(-exponent), _polynomial(-exponent, [1 / math.factorial(k) for k in range(6, 0, -1)])
    some = jnp.where(exponent < 0.25, exponent * series, 1 - mass)
    spare = some - ((1 - _ROUNDING) * above + _ROUNDING * some)
    # Chances are summed as multiples of the first, so that they need not wait for it. The cap stops an overflow.
    count, rising = (spare >= 0).astype(p.dtype), jnp.minimum((n + 1) * odds, 1000.0)
    term, total = jnp.ones_like(mass), jnp.zeros_like(mass)
    for k in range(1, _TERMS):
        term *= rising * (1 / k) - odds
        total += term
        count += spare >= mass * total
    return _once(count, p >= 0)


def _expanded_quantile(z: Array, n: Array, p: Array) -> jax.Array:
    pq, skew, square = p * (1 - p), 1 - 2 * p, z * z
    variance = n * pq
    per_sd = jax.lax.rsqrt(variance)
    second = skew * (2 + pq) * _polynomial(square, [3 / 1620, 7 / 1620, -16 / 1620])
    first = z * (14 * pq - 2 - (1 + 2 * pq) * square) * (1 / 72) + per_sd * second
    return jnp.floor(n * p + ((2 + 2 * p + skew * square) * (1 / 6) + per_sd * (variance * z + first)))


def binomial_quantile(above: Array, trials: Array, chance: Array) -> jax.Array:
    """The binomial count above which lies this share of the distribution; NaN if the chance is."""
    n, chance = trials.astype(np.float32), chance.astype(np.float32)
    p = jnp.minimum(chance, 1 - chance)
    summed = _summed_quantile(above, n, p)
    count = jnp.where(summed < _TERMS, summed, jnp.maximum(_expanded_quantile(normal_quantile(above), n, p), summed))
    count = jnp.minimum(_once(count, p >= 0).astype(trials.dtype), trials)
    return jnp.where(chance > 0.5, trials - count, count)


def _inverted_binomial(key: Array, trials: Array, chance: Array) -> jax.Array:
    return binomial_quantile(uniform(key, chance.shape), trials, chance)


def _inverted_log_gamma(key: Array, shape: Array) -> jax.Array:
    """A gamma of shape a is one of shape a + 1, times a uniform number to the power of 1 / a (Stuart 1962).

    That raises the shape to where the expansion of Cornish and Fisher is accurate.
    """
    small, uniforms = shape.astype(np.float32), uniform(key, (1 + _ADDED_SHAPE, *shape.shape))
    z = normal_quantile(uniforms[0])
    square = z * z
    terms: list[Array | float] = [
        _polynomial(square, [12, -243, -923, 1472]) / 204120,
        z * _polynomial(square, [9, 256, -433]) / 38880,
        _polynomial(square, [-3, -7, 16]) / 810,
        z * (square - 7) / 36,
        (square - 1) / 3,
        z,
        1.0,
    ]
    larger = jnp.maximum(_polynomial(jax.lax.rsqrt(small + _ADDED_SHAPE), terms), 1e-3) * (1 + _ADDED_SHAPE / small)
    shapes = small[None] + along_first_axis(np.arange(_ADDED_SHAPE, dtype=np.float32), uniforms)
    return (jnp.log(larger) + (jnp.log(uniforms[1:]) / shapes).sum(axis=0)).astype(shape.dtype)


def _exact_log_gamma(key: Array, shape: Array) -> jax.Array:
    return jax.random.loggamma(key, shape) - jnp.log(shape)


EXACT = Draws(jax.random.fold_in, jax.random.binomial, _exact_log_gamma, float)
"""Its keys are JAX's."""
BY_INVERSION = Draws(_fold_in, _inverted_binomial, _inverted_log_gamma, np.float32)
"""Its keys are two 32-bit words."""
