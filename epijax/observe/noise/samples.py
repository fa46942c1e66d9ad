"""Noise for samples of a known size: surveys, and the shares of variants."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from epijax.core.model import Parameter
from epijax.observe.noise.base import SMALLEST_MEAN, Noise, Rows, by_group, check_positive
from epijax.observe.noise.counts import log_rising_factorial
from epijax.runtime.arrays import Array


class SampleNoise(Noise):
    """Counts among `tested` people. They show a share, and not how many there are in all."""

    tested: Any = eqx.field(repr=False)
    for_counts: ClassVar[bool] = True
    allows_zero: ClassVar[bool] = True
    allows_negative: ClassVar[bool] = False

    @abc.abstractmethod
    def positives(self, people: Rows, living: Rows) -> Rows:
        """The counts that each row's sample should have, if so many `people` out of the `living` are in the source."""

    def _tested(self, mean: Rows) -> Array:
        tested = jnp.asarray(self.tested)
        return tested[: len(mean)] if tested.ndim else tested  # the grid may have more rows than the data


class Binomial(SampleNoise):
    """Positives among people picked at random from the living, as in a serosurvey.

    Args:
        tested: how many were tested: one number, or one for each value. A forecast repeats the last.
        sensitivity: the chance that someone in the source tests positive, or a prior on it.
        specificity: the chance that anyone else tests negative, or a prior on it.
    """

    sensitivity: Parameter = eqx.field(default=1.0, kw_only=True)
    specificity: Parameter = eqx.field(default=1.0, kw_only=True)

    def __check_init__(self) -> None:
        check_positive(self, "sensitivity", self.sensitivity, most=1)
        check_positive(self, "specificity", self.specificity, most=1)

    def positives(self, people: Rows, living: Rows) -> Rows:
        share = people / jnp.maximum(living, np.sqrt(SMALLEST_MEAN))
        found, cleared = by_group(self.sensitivity, share), by_group(self.specificity, share)
        return self.tested * (found * share + (1 - cleared) * (1 - share))

    def _chance(self, mean: Rows) -> Array:
        return jnp.minimum(mean / self._tested(mean), 1 - jnp.finfo(mean.dtype).eps)

    def distribution(self, mean: Rows) -> dist.Distribution:
        return dist.Binomial(self._tested(mean).astype(int), self._chance(mean))

    def log_prob(self, values: Rows, mean: Rows) -> Rows:
        chance = self._chance(mean)
        negatives = self.tested - values
        ways = log_rising_factorial(negatives + 1, values) - log_rising_factorial(1.0, values)
        return ways + values * jnp.log(chance) + negatives * jnp.log1p(-chance)

    def draw(self, rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        tested = np.asarray(self.tested)[:, : mean.shape[1]]
        positives = rng.binomial(tested.astype(np.int64), np.clip(np.nan_to_num(mean / tested), 0.0, 1.0))
        return np.where(np.isnan(mean), np.nan, positives)


class BetaBinomial(Binomial):
    """A survey whose people are alike within a round, as when whole households or villages are tested.

    The variance is the binomial's times `1 + (tested - 1) * overdispersion`. It takes the arguments of `Binomial`.

    Args:
        overdispersion: the correlation between two people in one round, from 0 to 1; Beta(1, 19) by default.
    """

    overdispersion: Parameter = eqx.field(default_factory=lambda: dist.Beta(1.0, 19.0), kw_only=True)

    def __check_init__(self) -> None:
        check_positive(self, "overdispersion", self.overdispersion, most=0.999)

    def _concentrations(self, mean: Rows) -> tuple[Array, Array]:
        chance, size = self._chance(mean), 1 / by_group(self.overdispersion, mean) - 1
        return chance * size, (1 - chance) * size

    def distribution(self, mean: Rows) -> dist.Distribution:
        return dist.BetaBinomial(*self._concentrations(mean), self._tested(mean).astype(int))

    def log_prob(self, values: Rows, mean: Rows) -> Rows:
        # Rising factorials keep their digits near the binomial limit, where log-beta functions cancel.
        (hits, misses), negatives, rising = self._concentrations(mean), self.tested - values, log_rising_factorial
        ways = rising(negatives + 1, values) - rising(1.0, values)
        return ways + rising(hits, values) + rising(misses, negatives) - rising(hits + misses, self.tested)


class Multinomial(SampleNoise):
    """How each row's total is split among the columns, as sequenced cases are among variants.

    The totals are taken as given, so they say nothing of the epidemic's size. A forecast repeats the last.
    """

    tested: Any = eqx.field(default=None, init=False, repr=False)

    def positives(self, people: Rows, living: Rows) -> Rows:
        people = jnp.maximum(people, np.sqrt(SMALLEST_MEAN))
        return self.tested * people / people.sum(axis=1, keepdims=True)

    def distribution(self, mean: Rows) -> dist.Distribution:
        totals = mean.sum(axis=-1, keepdims=True)
        return dist.Multinomial(jnp.round(totals[..., 0]).astype(int), mean / totals)

    def log_prob(self, values: Rows, mean: Rows) -> Rows:
        ways = log_rising_factorial(1.0, self.tested) / values.shape[1] - log_rising_factorial(1.0, values)
        return ways + values * jnp.log(mean / self.tested)

    def draw(self, rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        known = np.nan_to_num(mean, nan=1.0)
        totals = known.sum(axis=-1, keepdims=True)
        return np.where(np.isnan(mean), np.nan, rng.multinomial(totals[..., 0].round().astype(int), known / totals))
