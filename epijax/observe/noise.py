"""How observed values scatter about what the model expects."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from epijax.core.arrays import along_first_axis, is_traced
from epijax.core.errors import InputError
from epijax.core.model import Parameter
from epijax.core.unknown import is_unknown

SMALLEST_MEAN = 1e-30
"""Expected values are floored here, so a compartment a rounding error below zero does no harm."""


class Noise(eqx.Module):
    """A distribution about an expected value. Its fields are numbers or priors."""

    for_counts: ClassVar[bool] = False
    allows_zero: ClassVar[bool] = True

    @abc.abstractmethod
    def log_prob(self, values: Any, mean: Any) -> Any:
        """The log density of each value."""

    @abc.abstractmethod
    def draw(self, rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        """Random values. `mean` and this object's fields all have the draw as their first axis."""

    def __check_init__(self) -> None:
        for name, value in vars(self).items():
            if not is_unknown(value) and not is_traced(value) and not np.all(np.asarray(value) > 0):
                raise InputError(f"{type(self).__name__}'s {name} must be above 0, or a prior; got {value!r}.")


def _stirling_tail(x: Any) -> Any:
    inverse = 1 / x
    square = inverse * inverse
    return inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))


def log_rising_factorial(base: Any, count: Any) -> Any:
    """log(Gamma(base + count) / Gamma(base)).

    Subtracting two log-gammas loses every digit when `base` is huge, as it is near the Poisson limit.
    Stirling's series, six terms up the recurrence, is good to 1e-10, and compiles much faster.
    """
    shifted = base + 6
    ratio = 1.0
    for step in range(6):
        ratio *= 1 + count / (base + step)
    leading = (shifted - 0.5) * jnp.log1p(count / shifted) + count * (jnp.log(shifted + count) - 1)
    return leading + _stirling_tail(shifted + count) - _stirling_tail(shifted) - jnp.log(ratio)


def _poisson(rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
    drawable = mean < 1e15  # false for NaN too, which then passes through
    return np.where(drawable, rng.poisson(np.where(drawable, mean, 0.0)), mean)


class Poisson(Noise):
    """Counts whose variance equals their mean."""

    for_counts: ClassVar[bool] = True

    def log_prob(self, values: Any, mean: Any) -> Any:
        return values * jnp.log(mean) - mean - log_rising_factorial(1.0, values)

    def draw(self, rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        return _poisson(rng, mean)


class NegativeBinomial(Noise):
    """Counts with variance `m + overdispersion * m**2` about their mean `m`.

    The default prior makes the square root of the overdispersion HalfNormal(0.5).
    """

    overdispersion: Parameter = eqx.field(default_factory=lambda: dist.Gamma(0.5, 2.0))
    for_counts: ClassVar[bool] = True

    def log_prob(self, values: Any, mean: Any) -> Any:
        spread = along_first_axis(jnp.asarray(self.overdispersion)[None], mean)
        size, odds = 1 / spread, spread * mean
        ways = log_rising_factorial(size, values) - log_rising_factorial(1.0, values)
        return ways + values * jnp.log(odds) - (size + values) * jnp.log1p(odds)

    def draw(self, rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        spread = along_first_axis(np.asarray(self.overdispersion)[:, None], mean)
        return _poisson(rng, rng.gamma(1 / spread, spread, mean.shape) * mean)


class LogNormal(Noise):
    """Positive measurements whose logarithm is normal, with standard deviation `sigma`, about log(mean)."""

    sigma: Parameter = eqx.field(default_factory=lambda: dist.HalfNormal(0.5))
    allows_zero: ClassVar[bool] = False

    def log_prob(self, values: Any, mean: Any) -> Any:
        sigma = along_first_axis(jnp.asarray(self.sigma)[None], mean)
        return -0.5 * (jnp.log(values / mean) / sigma) ** 2 - jnp.log(values * sigma * np.sqrt(2 * np.pi))

    def draw(self, rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        return mean * np.exp(along_first_axis(np.asarray(self.sigma)[:, None], mean) * rng.normal(size=mean.shape))
