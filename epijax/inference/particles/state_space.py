"""A model and its observations as a hidden Markov process, for many particles at once. Everything here is pure.

Time passes in the cells of the study's timeline. The particle is the last axis of every array, so that each operation
runs along it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from epijax.core.model import Model
from epijax.core.trajectory import run_of
from epijax.inference.density.coordinates import Target
from epijax.inference.density.problem import Problem
from epijax.inference.particles.streams import Stream
from epijax.inference.particles.walks import at_departures, levels_in
from epijax.inference.priors.sites import Draw, given
from epijax.observe.observations import Observation
from epijax.runtime.arrays import Array, Scalar
from epijax.runtime.threads import on_cpu
from epijax.solve.steppers.grid import breaks_of
from epijax.solve.stochastic.channels import ByCell, ByChannel, Channels, noise_at, rounded_start
from epijax.solve.stochastic.draws import BY_INVERSION, normal_quantile, uniform
from epijax.solve.stochastic.leaps import ByParticle, Leap, Moves

Observations: TypeAlias = tuple[Observation, ...]
fold_in = BY_INVERSION.fold_in
_SAME_TIME = 1e-6  # of a step
_VALUES_AT_ONCE, _FEWEST_AT_ONCE = 16_384, 64
_MOST_AT_ONCE = 1024  # a model so small that more would fit loses more by the copying than it gains


class StateSpace(NamedTuple):
    """What compiled code sees of a stochastic fit. `substeps` is traced, so a new step compiles nothing."""

    target: Target
    streams: tuple[Stream, ...]
    channels: Channels
    scheme: str
    substeps: Array

    @property
    def problem(self) -> Problem:
        return self.target.problem

    @property
    def width(self) -> float:
        """The length of a cell of time."""
        return self.problem.times.every

    @property
    def length(self) -> int:
        """The cells of time in the padded grid."""
        return len(self.problem.times.values) - 1

    @property
    def reported_cells(self) -> np.ndarray:
        """The cells of time with which some report ends."""
        has_value = (s.layout.observed.reshape(len(s.layout.ends), -1).any(axis=1) for s in self.streams)
        return np.unique(
            np.concatenate([s.layout.last_cell[rows] for s, rows in zip(self.streams, has_value, strict=True)])
        )

    def realised(self, draw: Draw) -> tuple[Model, Observations]:
        """The model and the observations with these values for their priors."""
        with given(draw):
            return self.problem.sample_priors()

    def infected(self, people: ByCell) -> ByParticle:
        """How many carry infection."""
        model = self.problem.model
        by_compartment = people.reshape(len(model.compartments), -1, *people.shape[1:])
        return by_compartment[np.isin(model.compartments, model.infected)].sum(axis=(0, 1))

    def is_observed(self, cell: Scalar) -> jax.Array:
        """Whether any report ends with this cell of time."""
        return functools.reduce(jnp.logical_or, (stream.is_observed(cell) for stream in self.streams))

    def by_name(self, model: Model, people: np.ndarray, moves: np.ndarray) -> dict[str, np.ndarray]:
        """(replicate, time, cell or channel, particle) arrays as compartments and flows, with groups for that axis."""
        people, moves = np.moveaxis(people, 2, -1), np.moveaxis(moves, 2, -1)
        flows = self.channels.flows(moves.reshape(-1, moves.shape[-1]))
        flows = {name: values.reshape(*moves.shape[:-1], *values.shape[1:]) for name, values in flows.items()}
        return {
            name: np.moveaxis(np.asarray(x), 2, -1)
            for name, x in (flows | self.channels.compartments(model, people)).items()
        }


class Particles(NamedTuple):
    """The hidden state.

    Attributes:
        departures: of each random walk from its start.
        pending: for each delayed stream, what is to be reported in each of the next cells of time.
        totals: for each stream, the expected value so far of the row that is open.
        own: the parameters in which the particles differ, as they do in iterated filtering.
        chances: if they do, each stream's chance of a report at each lag. It is costly, so it is fixed at t = 0.
    """

    people: ByCell
    departures: dict[str, Array]
    pending: tuple[Float[Array, "lag *group particle"] | None, ...]
    totals: tuple[Float[Array, "*column particle"], ...]
    own: PyTree
    chances: PyTree = None

    @property
    def size(self) -> int:
        return self.people.shape[-1]


class ParticleDynamics:
    """A state space at one draw of its parameters. It lives inside a trace."""

    def __init__(self, space: StateSpace, draw: Draw) -> None:
        self.space, self._draw = space, draw
        self.model, self.observations = space.realised(draw)
        self._walks = levels_in((self.model, self.observations))
        self._chances = self._chances_of(self.model, self.observations)

    def _chances_of(self, _: Model, observations: Observations) -> PyTree:
        series = zip(self.space.streams, observations, strict=True)
        return tuple(
            None if seen.delay is None else stream.chances(seen.delay, self.space.width) for stream, seen in series
        )

    def each(self, function: Callable[..., PyTree], particles: Particles, *arguments: PyTree) -> PyTree:
        """`function(model, observations, *arguments)` for each particle, with its own parameters and walks."""

        def one(own: Draw, departures: dict[str, Array], *arguments: PyTree) -> PyTree:
            parts = self.space.realised(self._draw | own) if own else (self.model, self.observations)
            return function(*at_departures(parts, departures), *arguments)

        return jax.vmap(one, -1, -1, axis_size=particles.size)(particles.own, particles.departures, *arguments)

    def start(self, key: Array, count: int, own: Draw) -> Particles:
        """The particles at t = 0."""
        space = self.space
        departures: Draw = {name: jnp.zeros((*walk.origin.shape, count)) for name, walk in self._walks.items()}
        bare = Particles(jnp.zeros((space.channels.outside, count)), departures, (), (), own)
        offsets = jnp.clip(uniform(key, (len(self.model.compartments), 1, count)).astype(float), 1e-6, 1 - 1e-6)
        people = self.each(lambda model, _, offsets: rounded_start(model, offsets), bare, offsets)
        totals = tuple(jnp.zeros((*stream.layout.values.shape[1:], count)) for stream in space.streams)
        pending = self._history(bare if own else jax.tree.map(lambda values: values[..., :1], bare))
        pending = jax.tree.map(lambda values: jnp.broadcast_to(values, (*values.shape[:-1], count)), pending)
        return Particles(people, departures, pending, totals, own, self.each(self._chances_of, bare) if own else None)

    def _history(self, particles: Particles) -> tuple[Array | None, ...]:
        """What is pending at t = 0. Growth before then is taken from the expected moves at the first rates."""
        space, width = self.space, self.space.width
        if not (longest := max(stream.lags for stream in space.streams)):
            return (None,) * len(space.streams)

        def first_sizes(model: Model, _: Observations) -> Array:
            return jnp.concatenate([jnp.ravel(model.start()[name]) for name in model.compartments]).astype(float)

        def advance(people: ByCell, _: None) -> PyTree:
            now = particles._replace(people=people)
            later, moves = self._stepped(now, 0, np.zeros(2, np.uint32), noiseless=True)
            return later, self._events(now, later, moves.counts, 0)

        def pending(_: Model, observations: Observations, events: PyTree) -> PyTree:
            return tuple(
                None if seen.delay is None else stream.history(seen.delay, series[: stream.lags], width)
                for stream, seen, series in zip(space.streams, observations, events, strict=True)
            )

        return self.each(
            pending, particles, jax.lax.scan(advance, self.each(first_sizes, particles), length=longest)[1]
        )

    def walked(self, particles: Particles, cell: Scalar, key: Array) -> Particles:
        """The particles, with a step in each walk whose period begins with this cell."""
        scales = self.each(lambda *parts: {name: walk.scale for name, walk in levels_in(parts).items()}, particles)
        departures = {}
        for number, (name, departure) in enumerate(sorted(particles.departures.items())):
            begins = (cell > 0) & (cell % round(self._walks[name].every / self.space.width) == 0)
            steps = normal_quantile(uniform(fold_in(key, number), departure.shape))
            departures[name] = departure + begins * steps * jnp.broadcast_to(scales[name], departure.shape)
        return particles._replace(departures=departures)

    def moves(self, particles: Particles, cell: Scalar, key: Array) -> tuple[ByCell, Moves]:
        """The people after a cell of time, and their moves. A CPU steps them in blocks that fit its cache."""
        count, bare = particles.size, particles._replace(pending=(), totals=(), chances=None)
        size = max(_FEWEST_AT_ONCE, _VALUES_AT_ONCE // self.space.channels.outside // 16 * 16)
        if count < 2 * size or size > _MOST_AT_ONCE or not on_cpu():
            return self._stepped(bare, cell, key)

        def block(number: Scalar, results: PyTree) -> PyTree:
            first = jnp.minimum(number * size, count - size)  # the last block overlaps the one before, and replaces it
            some = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, first, size, -1), bare)
            new = self._stepped(some, cell, fold_in(key, number))
            return jax.tree.map(lambda x, own: jax.lax.dynamic_update_slice_in_dim(x, own, first, -1), results, new)

        none = Moves(jnp.zeros((len(self.space.channels.sources), count)), jnp.zeros(count))
        return jax.lax.fori_loop(0, -(-count // size), block, (particles.people, none))

    def _stepped(self, particles: Particles, cell: Scalar, key: Array, noiseless: bool = False) -> tuple[ByCell, Moves]:
        """Steps are even, unless a schedule's break cuts one in two."""
        space, channels = self.space, self.space.channels
        leap, length = Leap(channels, space.scheme, BY_INVERSION, noiseless), space.width / space.substeps
        first, breaks = cell * space.width, jax.lax.stop_gradient(breaks_of(self.model))

        def rates_at(t: Scalar, people: ByCell) -> ByChannel:
            def rates(model: Model, _: Observations, people: ByCell) -> list[Array]:
                return channels.rates_by_flow(model, t, channels.compartments(model, people))

            return channels.joined(self.each(rates, particles, people), people)

        def step(carry: PyTree) -> PyTree:
            whole, taken, t, people, so_far = carry
            end = first + (whole + 1) * length
            is_inside = (breaks > t + _SAME_TIME * length) & (breaks < end - _SAME_TIME * length)
            stop = jnp.min(jnp.where(is_inside, breaks, end), initial=np.inf) if len(breaks) else end
            noise = self.each(lambda model, _: noise_at(model, (t + stop) / 2), particles)
            new = leap(rates_at, noise, t, stop - t, people, fold_in(key, taken))
            later = channels.moved(people, new.counts)
            return whole + (stop == end), taken + 1, stop, later, jax.tree.map(jnp.add, so_far, new)

        none = Moves(jnp.zeros((len(channels.sources), particles.size)), jnp.zeros(particles.size))
        start = (np.int32(0), np.int32(0), jnp.asarray(first, float), particles.people, none)
        return jax.lax.while_loop(lambda carry: carry[0] < space.substeps, step, start)[-2:]

    def after(
        self, particles: Particles, people: ByCell, moves: ByChannel, cell: Scalar
    ) -> tuple[Particles, tuple[Array, ...]]:
        """The particles after these moves; and for each stream, the expected value of any row that ends then."""
        space, streams = self.space, self.space.streams
        due, pending = list(self._events(particles, people, moves, cell)), list(particles.pending)
        for number, waiting in enumerate(particles.pending):
            if waiting is not None:
                chances = particles.chances[number] if particles.own else self._chances[number][:, None]
                waiting += jnp.expand_dims(chances, range(1, waiting.ndim - 1)) * due[number][None]
                due[number], pending[number] = waiting[0], jnp.concatenate([waiting[1:], jnp.zeros_like(waiting[:1])])

        def report(model: Model, observations: Observations, totals: PyTree, due: PyTree, people: ByCell) -> PyTree:
            living, results = model.state(space.channels.compartments(model, people)).total, []
            for stream, seen, total, new in zip(streams, observations, totals, due, strict=True):
                total = stream.added(seen, total, new, cell, space.width)
                results.append((jnp.where(stream.closes(cell), 0.0, total), stream.expected(seen, total, living, cell)))
            return tuple(zip(*results, strict=True))

        totals, expected = self.each(report, particles, particles.totals, due, people)
        return particles._replace(people=people, pending=tuple(pending), totals=totals), expected

    def log_likelihood(self, particles: Particles, expected: tuple[Array, ...], cell: Scalar) -> ByParticle:
        """That of all the rows that end with this cell."""

        def total(_: Model, observations: Observations, expected: PyTree) -> Scalar:
            series = zip(self.space.streams, observations, expected, strict=True)
            return sum(stream.log_likelihood(seen, mean, cell) for stream, seen, mean in series)

        return self.each(total, particles, expected)

    def _events(self, before: Particles, people: ByCell, moves: ByChannel, cell: Scalar) -> tuple[Array, ...]:
        space, channels = self.space, self.space.channels

        def events(model: Model, observations: Observations, ends: Array, moves: Array) -> PyTree:
            times, states = space.width * (cell + jnp.arange(2.0)), channels.compartments(model, ends)
            run = run_of(model, times, states=states, flows=channels.flows(moves[None]))
            return tuple(stream.events(seen, run) for stream, seen in zip(space.streams, observations, strict=True))

        return self.each(events, before, jnp.stack([before.people, people]), moves)
