"""One step of a model in whole people, for one run or for a last axis of particles. Everything here is pure.

In a step of length h, a person whose compartment has outflows with hazards r_j takes the j-th with probability

    (1 - exp(-h sum r)) r_j / sum r.

With the hazards at the step's start, that is the Euler-multinomial scheme of Bretó, He, Ionides and King (2009), here
"euler", whose mean is accurate to first order. "binomial" is accurate to second order. Its hazards are those of the
expected state half-way through. Everyone present faces them for the whole step, and then those who arrived face them
for half of it.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.scipy.special import digamma
from jaxtyping import Float, PyTree

from epijax.runtime.arrays import Array, Scalar, along_first_axis
from epijax.solve.steppers.grid import inside
from epijax.solve.stochastic.channels import ByCell, ByChannel, Channels, rows_of
from epijax.solve.stochastic.draws import Draws

SCHEMES = ("binomial", "euler")
ByParticle: TypeAlias = Float[Array, "*particle"]
_LEAST_VARIANCE = 1e-12


class Moves(NamedTuple):
    """What a step did.

    Attributes:
        score: 0, with the derivative of the log probability of these moves. The counts themselves have none.
    """

    counts: ByChannel
    score: ByParticle


class Leap(NamedTuple):
    """A scheme for a model's channels. If `noiseless`, it takes the expected moves."""

    channels: Channels
    scheme: str
    draws: Draws
    noiseless: bool = False

    def __call__(
        self,
        rates_at: Callable[[Scalar, ByCell], ByChannel],
        noise: Float[Array, "flow *particle"],
        t: Scalar,
        length: Scalar,
        cells: ByCell,
        key: Array,
    ) -> Moves:
        """The step from `t`. `noise` is the intensity of the gamma noise on each flow that has it."""
        channels, draws, is_euler = self.channels, self.draws, self.scheme == "euler"
        factors, score = self._gamma_factors(noise, length, draws.fold_in(key, 3))
        moment = t + length * inside(np.float64(0.0 if is_euler else 0.5))
        length = jnp.asarray(length, draws.precision)

        def hazards_at(cells: ByCell) -> ByChannel:
            people = jnp.asarray(channels.at_sources(cells), draws.precision)
            return factors * jnp.asarray(rates_at(moment, cells), draws.precision) / jnp.where(people > 0, people, 1.0)

        hazards = hazards_at(cells)
        if not is_euler:
            hazards = hazards_at(jnp.maximum(0.0, channels.moved(cells, self._expected(cells, hazards, length / 2))))
        if self.noiseless:
            moves = self._expected(cells, hazards, length)
            if not is_euler:
                later = self._expected(channels.summed(moves, channels.targets), hazards, length / 2)
                moves += jnp.where(along_first_axis(channels.is_birth, moves), 0.0, later)
            return Moves(moves, score)

        moves = jnp.zeros(hazards.shape)
        if len(births := np.flatnonzero(channels.is_birth)):
            # Poisson counts as a binomial limit, since `jax.random.poisson` distorts large means.
            means = rows_of(hazards, births) * length
            trials = jnp.ceil(1e4 * (stop_gradient(means) + 1)).astype(float)
            born, own = self._binomial(draws.fold_in(key, 0), trials, means / trials)
            moves, score = moves.at[births].set(born), score + own

        def stage(carry: PyTree, number: Array) -> PyTree:
            people, moves, score = carry
            chances = self._probabilities(hazards, length / number.astype(length.dtype))
            taken, own = self._multinomial(draws.fold_in(key, number), people, chances)
            return (channels.summed(moves + taken, channels.targets), moves + taken, score + own), None

        (_, moves, score), _ = jax.lax.scan(stage, (cells, moves, score), np.array([1] if is_euler else [1, 2]))
        return Moves(moves, score)

    def _gamma_factors(
        self, noise: Float[Array, "flow *particle"], length: Scalar, key: Array
    ) -> tuple[ByChannel | float, ByParticle]:
        if not len(noise) or self.noiseless:
            return 1.0, jnp.zeros(noise.shape[1:])
        shape = jnp.maximum(length, _LEAST_VARIANCE) / jnp.maximum(noise**2, _LEAST_VARIANCE)
        fixed = stop_gradient(shape)
        logs = self.draws.log_gamma(key, fixed)
        score = _with_slope(shape, jnp.log(fixed) - digamma(fixed) + logs - jnp.expm1(logs)).sum(axis=0)
        return rows_of(jnp.exp(logs.astype(self.draws.precision)), self.channels.noises, 1.0), score

    def _expected(self, people: ByCell, hazards: ByChannel, time: Scalar) -> ByChannel:
        leaving = self._probabilities(hazards, time) * self.channels.at_sources(people)
        return jnp.where(along_first_axis(self.channels.is_birth, hazards), hazards * time, leaving)

    def _probabilities(self, hazards: ByChannel, time: Scalar) -> ByChannel:
        """The probability that a person takes each channel within `time`, in competition with its cell's others."""
        channels = self.channels
        if len(channels.turns) <= 1:
            return -jnp.expm1(-hazards * time)
        total = channels.at_sources(channels.summed(hazards, channels.sources))
        return -jnp.expm1(-total * time) * hazards / jnp.where(total > 0, total, 1.0)

    def _binomial(self, key: jax.Array, trials: Array, chance: Array) -> tuple[Array, ByParticle]:
        fixed = stop_gradient(chance)
        counts, spread = self.draws.binomial(key, stop_gradient(trials), fixed), fixed * (1 - fixed)
        slope = (counts - stop_gradient(trials) * fixed) / jnp.where(spread > 0, spread, 1.0)
        return counts, _with_slope(chance, slope).sum(axis=0)

    def _multinomial(self, key: Array, people: ByCell, probabilities: ByChannel) -> tuple[ByChannel, ByParticle]:
        """The people who take each channel: each cell's channels draw in turn from whoever is left."""
        turns = self.channels.turns
        if not turns.size:
            return jnp.zeros(probabilities.shape), jnp.zeros(people.shape[1:])

        def turn(carry: PyTree, inputs: PyTree) -> PyTree:
            (left, unspent), (p, number) = carry, inputs
            chance = jnp.minimum(p / jnp.where(unspent > 0, unspent, 1.0), 1.0)
            taken, score = self._binomial(self.draws.fold_in(key, number), left, chance)
            return (left - taken, unspent - p), (taken, score)

        present = rows_of(people, np.array(self.channels.sources)[turns[0]])
        chances = rows_of(probabilities, turns.ravel()).reshape(len(turns), *present.shape)
        start = (present, jnp.ones_like(chances[0]))
        _, (taken, scores) = jax.lax.scan(turn, start, (chances, np.arange(len(turns))))
        place = {channel: index for index, channel in enumerate(turns.ravel().tolist())}
        places = [place.get(channel, turns.size) for channel in range(len(probabilities))]
        return rows_of(taken.reshape(turns.size, *present.shape[1:]), places), scores.sum(axis=0)


@jax.custom_jvp
def _with_slope(value: Array, slope: Array) -> jax.Array:
    """0, with this derivative by `value`. Unless it is differentiated, the slope is never computed."""
    return jnp.zeros_like(slope)


@_with_slope.defjvp
def _sloping(primals: PyTree, tangents: PyTree) -> PyTree:
    return jnp.zeros_like(primals[1]), primals[1] * tangents[0]
