"""What one filter can be asked for. Each job takes a row with its `draw` of the parameters and its `key`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, PyTree

from epijax.inference.particles.bootstrap import Cloud, Passage, Tally, first_cloud, run_filter
from epijax.inference.particles.resampling import picked, systematic
from epijax.inference.particles.state_space import ParticleDynamics, Particles, StateSpace, fold_in
from epijax.inference.priors.sites import Draw
from epijax.runtime.arrays import Array, Scalar

_KEPT_FOR_BANDS = 500


class Paths(NamedTuple):
    """Whole histories, with the path as the last axis. Time runs over the padded grid.

    Attributes:
        departures: of each random walk, in each cell of time.
        log_likelihood: the estimate by the filter from which they came.
    """

    first: Float[Array, "cell path"]
    moves: Float[Array, "time channel path"]
    departures: dict[str, Array]
    log_likelihood: Array


def _begun(space: StateSpace, particles: int, row: PyTree) -> tuple[ParticleDynamics, Cloud]:
    dynamics = ParticleDynamics(space, row["draw"])
    return dynamics, row["cloud"] if "cloud" in row else first_cloud(dynamics, row["key"], particles)


def tallies(space: StateSpace, particles: int, row: PyTree, first: Scalar, stop: Scalar) -> tuple[Cloud, Tally]:
    """The last cloud, and the tally of each cell of time. The row may hold the `cloud` at `first`."""
    return run_filter(*_begun(space, particles, row), row["key"], first, stop, lambda passage: passage.tally)


def only_tallies(space: StateSpace, particles: int, row: PyTree, stop: Scalar) -> Tally:
    """The tally of each cell of time."""
    return tallies(space, particles, row, 0, stop)[1]


def scores(space: StateSpace, particles: int, row: PyTree, stop: Scalar) -> Float[Array, "time value"]:
    """The derivative of each cell's log likelihood by the draw's values, in the order of their names."""
    values, as_draw = ravel_pytree(row["draw"])
    return jax.jacfwd(lambda x: only_tallies(space, particles, row | {"draw": as_draw(x)}, stop).log_likelihood)(values)


def samples(space: StateSpace, particles: int, row: PyTree, first: Scalar, stop: Scalar) -> tuple[Particles, Array]:
    """For each cell of time, some particles that are equally likely given the data so far; and their moves."""

    def watch(passage: Passage) -> PyTree:
        places = systematic(fold_in(passage.key, 3), passage.cloud.weights, min(particles, _KEPT_FOR_BANDS))
        return picked((passage.cloud.particles._replace(pending=(), totals=()), passage.moves), places)

    return run_filter(*_begun(space, particles, row), row["key"], first, stop, watch)[1]


def paths(space: StateSpace, particles: int, row: PyTree, stop: Scalar, slots: Array) -> Paths:
    """A path for each of the `slots`, given all the data: a last particle, traced back through its ancestors."""
    dynamics, start = _begun(space, particles, row)

    def watch(passage: Passage) -> PyTree:
        return passage.ancestors, (passage.moves, passage.cloud.particles.departures), passage.tally.log_likelihood

    last, (ancestors, history, terms) = run_filter(dynamics, start, row["key"], 0, stop, watch)

    def back(places: Array, cell: Scalar) -> PyTree:
        own = jax.tree.map(lambda values: picked(values[cell], places), history)
        return jnp.where(cell < stop, ancestors[cell, places], places), own

    ends = systematic(fold_in(row["key"], space.length + 1), last.weights, len(slots))
    places, (moves, departures) = jax.lax.scan(back, ends, np.arange(space.length), reverse=True)
    return Paths(picked(start.particles.people, places), moves, departures, terms.sum())


def as_rows(draws: Draw, keys: np.ndarray) -> PyTree:
    """A row for each key at each of these draws, the keys running fastest."""
    count = len(next(iter(draws.values()))) if draws else 1
    repeated = {name: np.repeat(values, len(keys), axis=0) for name, values in draws.items()}
    return {"draw": repeated, "key": np.tile(keys, (count, 1))}
