"""How observed values scatter about what the model expects."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from epijax.core.labels import without_labels
from epijax.core.model import Parameter
from epijax.core.transforms.rewiring import changed
from epijax.core.unknown import is_unknown
from epijax.runtime.arrays import Array, along_first_axis, is_traced
from epijax.runtime.errors import InputError

SMALLEST_MEAN = 1e-30
"""Expected values are floored here, so a compartment a rounding error below zero does no harm."""


def check_positive(owner: Any, name: str, value: Any, *, most: float = np.inf, or_zero: bool = False) -> None:
    """Refuse a field that is neither a prior nor finite numbers above 0 and up to `most`."""
    if is_unknown(value) or is_traced(value):
        return
    numbers = np.asarray(without_labels(value))
    bounded = numbers.dtype.kind in "fiu" and np.all(np.isfinite(numbers) & (numbers <= most))
    if bounded and np.all(numbers >= 0 if or_zero else numbers > 0):
        return
    rule = ("0 or more" if or_zero else "above 0") + (f" and at most {most:g}" if most < np.inf else "")
    raise InputError(f"{type(owner).__name__}'s {name} must be {rule}, or a prior; got {value!r}.")


def _by_group(value: Any, mean: Any) -> Any:
    """A number, or one for each group, ready to broadcast against (row, group...) means."""
    return along_first_axis(jnp.asarray(value)[None], mean)


def _by_draw(value: Any, mean: np.ndarray) -> np.ndarray:
    """The same for each draw, against (draw, row, group...) means."""
    return along_first_axis(np.asarray(value)[:, None], mean)


class Noise(eqx.Module):
    """A distribution about an expected value. Its fields are numbers or priors."""

    for_counts: ClassVar[bool] = False
    allows_zero: ClassVar[bool] = True
    allows_negative: ClassVar[bool] = False

    @abc.abstractmethod
    def log_prob(self, values: Any, mean: Any) -> Any:
        """The log density of each value."""

    @abc.abstractmethod
    def draw(self, rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        """Random values. `mean` and this object's fields all have the draw as their first axis."""

    def of_sums(self, terms: Array) -> "Noise":
        """The noise of rows that each add up `terms` independent values. By default it is that of one value."""
        return self

    def unreported(self, rng: np.random.Generator, values: Any, so_far: np.ndarray, rest: np.ndarray) -> np.ndarray:
        """Random amounts yet to come, given `values` where `so_far` was expected, and `rest` is expected later."""
        raise InputError(f"A nowcast needs Poisson or NegativeBinomial noise; got {type(self).__name__}.")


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

    def unreported(self, rng: np.random.Generator, values: Any, so_far: np.ndarray, rest: np.ndarray) -> np.ndarray:
        return _poisson(rng, rest)


class NegativeBinomial(Noise):
    """Counts with variance `m + overdispersion * m**2` about their mean `m`.

    The default prior makes the square root of the overdispersion HalfNormal(0.5).
    """

    overdispersion: Parameter = eqx.field(default_factory=lambda: dist.Gamma(0.5, 2.0))
    terms: Array | None = eqx.field(default=None, init=False, repr=False)
    for_counts: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_positive(self, "overdispersion", self.overdispersion)

    def of_sums(self, terms: Array) -> "NegativeBinomial":
        return changed(self, terms=terms)

    def _drawn_spread(self, mean: np.ndarray) -> np.ndarray:
        spread = _by_draw(self.overdispersion, mean)
        return spread if self.terms is None else spread / along_first_axis(self.terms[:, : mean.shape[1]], mean)

    def log_prob(self, values: Any, mean: Any) -> Any:
        spread = _by_group(self.overdispersion, mean)
        spread = spread if self.terms is None else spread / along_first_axis(self.terms, mean)
        size, odds = 1 / spread, spread * mean
        ways = log_rising_factorial(size, values) - log_rising_factorial(1.0, values)
        return ways + values * jnp.log(odds) - (size + values) * jnp.log1p(odds)

    def draw(self, rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        spread = self._drawn_spread(mean)
        return _poisson(rng, rng.gamma(1 / spread, spread, mean.shape) * mean)

    def unreported(self, rng: np.random.Generator, values: Any, so_far: np.ndarray, rest: np.ndarray) -> np.ndarray:
        # Early and late reports share their row's gamma factor, so the early ones say something of it.
        size = 1 / self._drawn_spread(rest)
        return _poisson(rng, rng.gamma(size + values, 1 / (size + so_far)) * rest)


class LogNormal(Noise):
    """Positive measurements whose logarithm is normal, with standard deviation `sigma`, about log(mean)."""

    sigma: Parameter = eqx.field(default_factory=lambda: dist.HalfNormal(0.5))
    allows_zero: ClassVar[bool] = False

    def __check_init__(self) -> None:
        check_positive(self, "sigma", self.sigma)

    def log_prob(self, values: Any, mean: Any) -> Any:
        sigma = _by_group(self.sigma, mean)
        return -0.5 * (jnp.log(values / mean) / sigma) ** 2 - jnp.log(values * sigma * np.sqrt(2 * np.pi))

    def draw(self, rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        return mean * np.exp(_by_draw(self.sigma, mean) * rng.normal(size=mean.shape))


class _Additive(Noise):
    """Noise added to the mean, with a scale of `sigma * (mean + 1) ** power`."""

    sigma: Parameter
    power: Parameter = eqx.field(default=0.0, kw_only=True)
    allows_negative: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_positive(self, "sigma", self.sigma)
        check_positive(self, "power", self.power, or_zero=True)

    def log_prob(self, values: Any, mean: Any) -> Any:
        log_scale = jnp.log(_by_group(self.sigma, mean)) + _by_group(self.power, mean) * jnp.log1p(mean)
        return self._log_density((values - mean) * jnp.exp(-log_scale)) - log_scale

    def draw(self, rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        return mean + _by_draw(self.sigma, mean) * (mean + 1) ** _by_draw(self.power, mean) * self._scores(rng, mean)

    @abc.abstractmethod
    def _log_density(self, scores: Any) -> Any: ...

    @abc.abstractmethod
    def _scores(self, rng: np.random.Generator, mean: np.ndarray) -> np.ndarray: ...


class Normal(_Additive):
    """Normal errors with standard deviation `sigma * (m + 1) ** power` about the mean `m`.

    `power` is 0 by default; 0.5 makes the errors grow as those of counts do. Values may be negative.
    """

    def _log_density(self, scores: Any) -> Any:
        return -0.5 * (scores**2 + np.log(2 * np.pi))

    def _scores(self, rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        return rng.normal(size=mean.shape)


class StudentT(_Additive):
    """Errors scaled as `Normal`'s are, but with `df` degrees of freedom, so that outliers count for little."""

    df: Parameter = eqx.field(default=4.0, kw_only=True)

    def __check_init__(self) -> None:
        check_positive(self, "df", self.df)

    def _log_density(self, scores: Any) -> Any:
        df = _by_group(self.df, scores)
        constant = log_rising_factorial(df / 2, 0.5) - 0.5 * jnp.log(np.pi * df)
        return constant - (df + 1) / 2 * jnp.log1p(scores**2 / df)

    def _scores(self, rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        return rng.standard_t(_by_draw(self.df, mean), mean.shape)


class Binomial(Noise):
    """Positives among people picked at random from the living, as in a serosurvey.

    Args:
        tested: how many were tested: one number, or one for each value. A forecast repeats the last.
        sensitivity: the chance that someone in the source tests positive, or a prior on it.
        specificity: the chance that anyone else tests negative, or a prior on it.
    """

    tested: Any = eqx.field(repr=False)
    sensitivity: Parameter = eqx.field(default=1.0, kw_only=True)
    specificity: Parameter = eqx.field(default=1.0, kw_only=True)
    for_counts: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_positive(self, "sensitivity", self.sensitivity, most=1)
        check_positive(self, "specificity", self.specificity, most=1)

    def positives(self, share: Any) -> Any:
        """The positives expected in each row when this share of people truly are."""
        found, cleared = _by_group(self.sensitivity, share), _by_group(self.specificity, share)
        return self.tested * (found * share + (1 - cleared) * (1 - share))

    def log_prob(self, values: Any, mean: Any) -> Any:
        chance = jnp.minimum(mean / self.tested, 1 - jnp.finfo(mean.dtype).eps)
        negatives = self.tested - values
        ways = log_rising_factorial(negatives + 1, values) - log_rising_factorial(1.0, values)
        return ways + values * jnp.log(chance) + negatives * jnp.log1p(-chance)

    def draw(self, rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        tested = np.asarray(self.tested)[:, : mean.shape[1]]
        positives = rng.binomial(tested.astype(np.int64), np.clip(np.nan_to_num(mean / tested), 0.0, 1.0))
        return np.where(np.isnan(mean), np.nan, positives)
