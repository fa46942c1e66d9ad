"""Noise for counts of events. Each has its own density and draws, which are much faster than numpyro's."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from epijax.core.model import Parameter
from epijax.core.transforms.rewiring import changed
from epijax.observe.noise.base import Noise, Rows, by_draw, by_group, check_positive
from epijax.runtime.arrays import Array, along_first_axis


def _stirling_tail(x: Array | float) -> Array | float:
    inverse = 1 / x
    square = inverse * inverse
    return inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))


def log_rising_factorial(base: Array | float, count: Array | float) -> Array:
    """log(Gamma(base + count) / Gamma(base)).

    Subtracting two log-gammas loses every digit when `base` is huge, as it is near the Poisson limit.
    Stirling's series, six terms up the recurrence, is good to 1e-10, and compiles much faster.
    """
    shifted = base + 6
    ratio: Array | float = 1.0
    for step in range(6):
        ratio *= 1 + count / (base + step)
    leading = (shifted - 0.5) * jnp.log1p(count / shifted) + count * (jnp.log(shifted + count) - 1)
    return leading + _stirling_tail(shifted + count) - _stirling_tail(shifted) - jnp.log(ratio)


def _poisson(rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
    drawable = mean < 1e15  # false for NaN too, which then passes through
    return np.where(drawable, rng.poisson(np.where(drawable, mean, 0.0)), mean)


class _Counts(Noise):
    for_counts: ClassVar[bool] = True
    allows_zero: ClassVar[bool] = True
    allows_negative: ClassVar[bool] = False


class Poisson(_Counts):
    """Counts whose variance equals their mean."""

    def distribution(self, mean: Rows) -> dist.Distribution:
        return dist.Poisson(mean)

    def log_prob(self, values: Rows, mean: Rows) -> Rows:
        return values * jnp.log(mean) - mean - log_rising_factorial(1.0, values)

    def draw(self, rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        return _poisson(rng, mean)

    def unreported(
        self, rng: np.random.Generator, values: np.ndarray, so_far: np.ndarray, rest: np.ndarray
    ) -> np.ndarray:
        return _poisson(rng, rest)


class NegativeBinomial(_Counts):
    """Counts with variance `m + overdispersion * m**2` about their mean `m`.

    The default prior makes the square root of the overdispersion HalfNormal(0.5).
    """

    overdispersion: Parameter = eqx.field(default_factory=lambda: dist.Gamma(0.5, 2.0))
    terms: Array | None = eqx.field(default=None, init=False, repr=False)

    def __check_init__(self) -> None:
        check_positive(self, "overdispersion", self.overdispersion)

    def of_sums(self, terms: Array) -> "NegativeBinomial":
        return changed(self, terms=terms)

    def _drawn_spread(self, mean: np.ndarray) -> np.ndarray:
        spread = by_draw(self.overdispersion, mean)
        return spread if self.terms is None else spread / along_first_axis(self.terms[:, : mean.shape[1]], mean)

    def _spread(self, mean: Rows) -> Array:
        spread = by_group(self.overdispersion, mean)
        return spread if self.terms is None else spread / along_first_axis(self.terms, mean)

    def distribution(self, mean: Rows) -> dist.Distribution:
        return dist.NegativeBinomial2(mean, 1 / self._spread(mean))

    def log_prob(self, values: Rows, mean: Rows) -> Rows:
        spread = self._spread(mean)
        size, odds = 1 / spread, spread * mean
        ways = log_rising_factorial(size, values) - log_rising_factorial(1.0, values)
        return ways + values * jnp.log(odds) - (size + values) * jnp.log1p(odds)

    def draw(self, rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        spread = self._drawn_spread(mean)
        return _poisson(rng, rng.gamma(1 / spread, spread, mean.shape) * mean)

    def unreported(
        self, rng: np.random.Generator, values: np.ndarray, so_far: np.ndarray, rest: np.ndarray
    ) -> np.ndarray:
        # Early and late reports share their row's gamma factor, so the early ones say something of it.
        size = 1 / self._drawn_spread(rest)
        return _poisson(rng, rng.gamma(size + values, 1 / (size + so_far)) * rest)
