"""One run with whole people: by multinomial steps, or event by event. Everything here is pure.

In a step of length h, a person whose compartment has outflows with hazards r_j takes the j-th with probability

    (1 - exp(-h sum r)) r_j / sum r,

as in the Euler-multinomial scheme of Bretó, He, Ionides and King (2009), but with the hazards at the step's midpoint.
Events are drawn by the direct method of Gillespie (1977): the wait is exponential with the total rate of all flows.
"""

import dataclasses
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray, PyTree

from epijax.core.model import Model
from epijax.core.trajectory import Status, Trajectory
from epijax.runtime.arrays import Array, Scalar
from epijax.solve.steppers.fixed import Keep, assemble
from epijax.solve.steppers.grid import Times, make_grid
from epijax.solve.stochastic.channels import Channels, whole_start

MOST_EVENTS = 10_000_000
ByCell: TypeAlias = Float[Array, " cell"]
ByChannel: TypeAlias = Float[Array, " channel"]


class StochasticSolver(eqx.Module):
    """A `Batch`'s solver for stochastic runs. A run's randomness depends on `seed` and its row's "run" alone.

    Attributes:
        method: "binomial", "exact", or "mean" for the binomial steps with no noise.
        substeps: the steps between neighbouring output times and breaks. It is traced, so it never recompiles.
        bias: the estimated error of the mean that those steps cause.
        enough: for the exact method, a run stands still once it has had this many infections, or has no one infected.
    """

    channels: Channels = eqx.field(static=True)
    method: str = eqx.field(static=True)
    seed: Array
    substeps: Array
    bias: Array
    enough: Array | None = None

    def __call__(self, model: Model, row: PyTree, times: Times, keep: Keep = None) -> Trajectory:
        start_key, key = jax.random.split(jax.random.fold_in(jax.random.key(self.seed), row["run"]))
        first = whole_start(model, start_key)
        if self.method == "mean":
            first = jnp.concatenate([jnp.ravel(model.start()[name]) for name in model.compartments]).astype(float)
        grid = make_grid(model, times.values)
        advance = self._events if self.method == "exact" else self._leap

        def segment(carry: PyTree, inputs: PyTree) -> PyTree:
            (start, end), segment_key = inputs
            length = (end - start) / self.substeps

            def step(index: Scalar, state: PyTree) -> PyTree:
                cells, total, lowest, moves = state
                step_key = jax.random.fold_in(segment_key, index)
                cells, new, least = advance(model, start + index * length, length, cells, total, step_key)
                return cells, total + new, jnp.minimum(lowest, least), moves + new

            *carry, moves = jax.lax.fori_loop(0, self.substeps, step, (*carry, jnp.zeros_like(carry[1])))
            return carry, (carry[0], moves)

        inputs = ((grid.edges[:-1], grid.edges[1:]), jax.random.split(key, len(grid.edges) - 1))
        carry = [first, jnp.zeros(len(self.channels.sources)), jnp.zeros(())]
        (last, total, lowest), (cells, moves) = jax.lax.scan(segment, carry, inputs)
        at_start, later = (self.channels.compartments(model, values) for values in (first, grid.at_outputs(cells)))
        run = assemble(model, times.values, at_start, later, self.channels.flows(grid.by_interval(moves)))
        status = jnp.select(
            [~jnp.isfinite(lowest + last.sum()), lowest < 0, (self.method == "exact") & (total.sum() >= MOST_EVENTS)],
            [int(Status.NOT_FINITE), int(Status.NEGATIVE), int(Status.INACCURATE)],
        )
        return dataclasses.replace(run, error=self.bias, status=status.astype(jnp.int32))

    def _rates(self, model: Model, t: Scalar, cells: ByCell) -> tuple[ByChannel, Scalar]:
        """Rates that are safe to draw from, and the least of the true ones; NaN if any is not finite."""
        rates = self.channels.rates(model, t, cells)
        usable = jnp.isfinite(rates.sum())
        return jnp.where(usable, jnp.maximum(rates, 0.0), 0.0), jnp.where(usable, rates.min(), jnp.nan)

    def _events(
        self, model: Model, t: Scalar, length: Scalar, cells: ByCell, total: ByChannel, key: PRNGKeyArray
    ) -> PyTree:
        """Gillespie's direct method over one step, with time held at its middle."""
        channels = self.channels
        counted = channels.infections(model)

        def event(state: PyTree) -> PyTree:
            left, cells, moves, lowest, count = state
            rates, least = self._rates(model, t + length / 2, cells)
            wait, pick = 1 - jax.random.uniform(jax.random.fold_in(key, count), (2,))
            running = jnp.cumsum(rates)
            left = jnp.where(running[-1] > 0, left + jnp.log(wait) / running[-1], -1.0)
            if self.enough is not None:
                is_open = (((total + moves) * counted).sum() < self.enough) & (_infected(model, channels, cells) > 0)
                left = jnp.where(is_open, left, -1.0)
            chosen = jnp.argmax((running >= pick * running[-1]) & (rates > 0))
            move = jnp.where((jnp.arange(len(rates)) == chosen) & (left > 0), 1.0, 0.0)
            return left, channels.moved(cells, move), moves + move, jnp.minimum(lowest, least), count + 1

        def unfinished(state: PyTree) -> PyTree:
            return (state[0] > 0) & ((total + state[2]).sum() < MOST_EVENTS)

        start = (length, cells, jnp.zeros_like(total), jnp.zeros(()), np.uint32(0))
        _, cells, moves, lowest, _ = jax.lax.while_loop(unfinished, event, start)
        return cells, moves, lowest

    def _leap(
        self, model: Model, t: Scalar, length: Scalar, cells: ByCell, total: ByChannel, key: PRNGKeyArray
    ) -> PyTree:
        """One step whose mean is accurate to second order.

        Hazards are those of the expected state half-way through. Everyone present faces them for the whole
        step, and then those who arrived face them for half of it.
        """
        channels = self.channels
        is_birth = np.array(channels.sources) == channels.outside

        def hazards_at(cells: ByCell) -> tuple[ByChannel, Scalar]:
            rates, least = self._rates(model, t + length / 2, cells)
            people = channels.at_sources(cells)
            return rates / jnp.where(people > 0, people, 1.0), least

        def expected(people: ByCell, hazards: ByChannel, time: Scalar) -> ByChannel:
            probabilities = _probabilities(channels, hazards, time)
            return jnp.where(is_birth, hazards * time, probabilities * channels.at_sources(people))

        hazards, least = hazards_at(cells)
        hazards, _ = hazards_at(jnp.maximum(0.0, channels.moved(cells, expected(cells, hazards, length / 2))))
        if self.method == "mean":
            moves = expected(cells, hazards, length)
            moves += jnp.where(is_birth, 0.0, expected(channels.summed(moves, channels.targets), hazards, length / 2))
            return channels.moved(cells, moves), moves, least

        keys, births = jax.random.split(key, 3), jnp.zeros_like(total)
        if is_birth.any():
            births = births.at[np.flatnonzero(is_birth)].set(_poisson(keys[0], hazards[is_birth] * length))

        def stage(carry: PyTree, inputs: PyTree) -> PyTree:
            (people, moves), (fraction, stage_key) = carry, inputs
            moves += _multinomial(channels, stage_key, people, _probabilities(channels, hazards, fraction * length))
            return (channels.summed(moves, channels.targets), moves), None

        (_, moves), _ = jax.lax.scan(stage, (cells, births), (np.array([1.0, 0.5]), keys[1:]))
        return channels.moved(cells, moves), moves, least


def _infected(model: Model, channels: Channels, cells: ByCell) -> Scalar:
    """The people in a model's infected compartments."""
    sizes = channels.compartments(model, cells)
    return sum(sizes[name].sum() for name in model.infected)


def _poisson(key: PRNGKeyArray, mean: Array) -> Array:
    """Poisson counts as a binomial limit, since `jax.random.poisson` works in float32, which distorts large means."""
    trials = jnp.ceil(1e4 * (mean + 1))
    return jax.random.binomial(key, trials, mean / trials)


def _probabilities(channels: Channels, hazards: ByChannel, time: Scalar) -> ByChannel:
    """The probability that a person takes each channel within `time`, in competition with its cell's others."""
    total = channels.at_sources(channels.summed(hazards, channels.sources))
    return -jnp.expm1(-total * time) * hazards / jnp.where(total > 0, total, 1.0)


def _multinomial(channels: Channels, key: PRNGKeyArray, people: ByCell, probabilities: ByChannel) -> ByChannel:
    """The people who take each channel: each cell's channels draw in turn from whoever is left."""
    cells = sorted(set(channels.sources) - {channels.outside})
    if not cells:
        return jnp.zeros_like(probabilities)
    sources, spare = np.array(channels.sources), len(channels.sources)
    outlets = [np.flatnonzero(sources == cell) for cell in cells]
    most = max(map(len, outlets))
    turns = np.stack([np.pad(own, (0, most - len(own)), constant_values=spare) for own in outlets], axis=1)

    def turn(carry: PyTree, inputs: PyTree) -> PyTree:
        (left, unspent), (p, turn_key) = carry, inputs
        taken = jax.random.binomial(turn_key, left, jnp.clip(p / jnp.where(unspent > 0, unspent, 1.0), 0.0, 1.0))
        return (left - taken, unspent - p), taken

    start = (people[np.array(cells)], jnp.ones(len(cells)))
    _, taken = jax.lax.scan(turn, start, (jnp.append(probabilities, 0.0)[turns], jax.random.split(key, most)))
    place = {channel: index for index, channel in enumerate(turns.ravel().tolist())}
    return jnp.append(taken.ravel(), 0.0)[np.array([place.get(channel, -1) for channel in range(spare)])]
