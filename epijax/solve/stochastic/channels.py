"""A model's flows as moves of single people.

A *cell* is one group of one compartment; one more cell stands for the outside. A *channel* takes a person
from one cell to another. Arrays by cell or by channel may have a further axis, of particles.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from epijax.core.flows import Flow, add_up
from epijax.core.model import Model
from epijax.core.parts import resolve
from epijax.core.schedules import value_at
from epijax.core.transforms.rate_noise import rate_noise_of
from epijax.core.validation.structure import structure_of
from epijax.runtime.arrays import Array, Scalar
from epijax.runtime.errors import InputError

ByCell: TypeAlias = Float[Array, "cell *particle"]
ByChannel: TypeAlias = Float[Array, "channel *particle"]
_MOST_SLICES = 8


def rows_of(values: Array, rows: Sequence[int] | np.ndarray, fill: float = 0.0) -> jax.Array:
    """`values[rows]`, with `fill` for the row past the last. A few slices compile to faster code than an index."""
    rows, count = np.asarray(rows, int), len(values)
    is_fill = rows == count
    runs = np.split(rows, 1 + np.flatnonzero(np.where(is_fill[1:], ~is_fill[:-1], np.diff(rows) != 1)))

    def filled(length: int) -> jax.Array:
        return jnp.full((length, *values.shape[1:]), fill, values.dtype)

    if len(runs) > _MOST_SLICES:
        return jnp.concatenate([values, filled(1)])[rows]
    return jnp.concatenate([filled(len(run)) if run[0] == count else values[run[0] : run[-1] + 1] for run in runs])


def _by_end(ends: tuple[int, ...], cells: Sequence[int]) -> np.ndarray:
    """(turn, cell): the channels with an end in each of these cells, padded with the channel past the last."""
    own = [np.flatnonzero(np.array(ends) == cell) for cell in cells]
    table = np.full((max(map(len, own), default=0), len(own)), len(ends))
    for column, channels in enumerate(own):
        table[: len(channels), column] = channels
    return table


@dataclasses.dataclass(frozen=True)
class _Part:
    """One flow's channels: the element of its rate that each carries, and the groups that it joins."""

    flow: str
    shape: tuple[int, ...]
    elements: tuple[int, ...]
    origins: tuple[int, ...]
    destinations: tuple[int, ...]
    is_split: bool  # an element's people choose among several destinations


@dataclasses.dataclass(frozen=True)
class Channels:
    """Every channel of a model, flow by flow.

    Attributes:
        noises: for each channel, its flow's place in `rate_noise_of`; past the last if it has no noise.
    """

    parts: tuple[_Part, ...]
    sources: tuple[int, ...]
    targets: tuple[int, ...]
    outside: int
    noises: tuple[int, ...]

    @classmethod
    def of(cls, model: Model, until: float) -> "Channels":
        """The channels of a normalised model with known values."""
        groups, flows = math.prod(model.shape), structure_of(model).flows
        outside = groups * len(model.compartments)
        routes = jax.tree.map(np.asarray, _routes(model, np.linspace(0, until, 9))) if model.shape else {}

        def cells(compartment: str | None, within: tuple[int, ...]) -> list[int]:
            first = None if compartment is None else groups * model.compartments.index(compartment)
            return [outside if first is None else first + group for group in within]

        parts = tuple(_part(name, flow.shape, routes.get(name)) for name, flow in flows.items())
        sources = tuple(cell for part in parts for cell in cells(flows[part.flow].source, part.origins))
        targets = tuple(cell for part in parts for cell in cells(flows[part.flow].target, part.destinations))
        noisy = list(rate_noise_of(model))
        place = {part: at for at, name in enumerate(noisy) for part in resolve(name, flows, "flow", "with_rate_noise")}
        noises = tuple(place.get(part.flow, len(noisy)) for part in parts for _ in part.elements)
        return cls(parts, sources, targets, outside, noises)

    @property
    def is_birth(self) -> np.ndarray:
        """Whether each channel comes from the outside."""
        return np.array(self.sources) == self.outside

    @property
    def turns(self) -> np.ndarray:
        """(turn, cell): the channels out of each cell that has any, padded with the channel past the last."""
        return _by_end(self.sources, sorted(set(self.sources) - {self.outside}))

    def rates(self, model: Model, t: Scalar, cells: Float[Array, " cell"]) -> Float[Array, " channel"]:
        """The people per unit time on each channel. None leave an empty cell."""
        return self.joined(self.rates_by_flow(model, t, self.compartments(model, cells)), cells)

    def rates_by_flow(self, model: Model, t: Scalar, sizes: dict[str, Array]) -> list[Array]:
        """The rates on each flow's channels, for one state."""
        flows = model.flows_at(t, sizes)
        rates: list[Array] = []
        for part in self.parts:
            whole = jnp.broadcast_to(jnp.asarray(flows[part.flow].rate, float), part.shape).ravel()
            rate = whole if part.elements == tuple(range(whole.size)) else whole[np.array(part.elements, int)]
            if part.is_split:
                rate *= _shares(flows[part.flow], "arriving")[np.array(part.elements), np.array(part.destinations)]
                on_known_routes = jnp.isclose(rate.sum(), whole.sum(), rtol=1e-4, atol=0)
                rate = jnp.where(on_known_routes, rate, jnp.nan)
            rates.append(rate)
        return rates

    def joined(self, rates: list[Array], cells: ByCell) -> ByChannel:
        """Those rates as one array, with none out of an empty cell."""
        return jnp.where(self.at_sources(cells) > 0, jnp.concatenate(rates), 0.0)

    def infections(self, model: Model) -> np.ndarray:
        """Whether each channel is one of new infections."""
        flows = structure_of(model).flows
        return np.concatenate([np.full(len(part.elements), flows[part.flow].is_infection) for part in self.parts])

    def at_sources(self, cells: ByCell) -> ByChannel:
        """The people in each channel's source; 1 for the outside."""
        return rows_of(cells, self.sources, 1.0)

    def summed(self, moves: ByChannel, ends: tuple[int, ...]) -> ByCell:
        """The moves on each channel, added up by cell at their `sources` or `targets`."""
        turns, nothing = _by_end(ends, range(self.outside)), jnp.zeros((self.outside, *moves.shape[1:]))
        if len(turns) > _MOST_SLICES:
            return nothing.at[np.array(ends)].add(moves, mode="drop")
        return add_up(rows_of(moves, turn) for turn in turns) if len(turns) else nothing

    def moved(self, cells: ByCell, moves: ByChannel) -> ByCell:
        """The cells after these moves on each channel."""
        return cells + self.summed(moves, self.targets) - self.summed(moves, self.sources)

    def compartments(self, model: Model, cells: Float[Array, "*time cell"]) -> dict[str, Array]:
        """Cells, on a last axis, as compartments."""
        columns = jnp.split(cells, len(model.compartments), axis=-1)
        shape = (*cells.shape[:-1], *model.shape)
        return {name: column.reshape(shape) for name, column in zip(model.compartments, columns, strict=True)}

    def flows(self, moves: Float[Array, "time channel"]) -> dict[str, Array]:
        """Moves, as (time, channel), as flows."""
        columns = jnp.split(moves, np.cumsum([len(part.elements) for part in self.parts])[:-1], axis=1)

        def whole(part: _Part, column: Array) -> Array:
            size = math.prod(part.shape)
            if part.elements != tuple(range(size)):
                column = jnp.zeros((len(moves), size)).at[:, np.array(part.elements, int)].add(column)
            return column.reshape(len(moves), *part.shape)

        return {part.flow: whole(part, column) for part, column in zip(self.parts, columns, strict=True)}


def _shares(flow: Flow, side: str) -> Float[Array, "element group"]:
    """(element, group): the share of each element of a flow that is `leaving` or `arriving` in each group."""

    def by_group(rate: Array) -> Array:
        return getattr(eqx.tree_at(lambda flow: flow.rate, flow, rate.reshape(jnp.shape(flow.rate))), side)().ravel()

    return jax.jacfwd(by_group)(jnp.zeros(jnp.size(flow.rate))).T


@eqx.filter_jit
def _routes(model: Model, times: Float[Array, " time"]) -> dict[str, Any]:
    """For each flow between groups, the shares leaving and arriving at each of these times."""

    def at(t: Scalar) -> dict[str, Any]:
        flows = model.flows_at(t, {name: jnp.ones(model.shape) for name in model.compartments})
        return {
            name: (_shares(flow, "leaving"), _shares(flow, "arriving"))
            for name, flow in flows.items()
            if (type(flow).leaving, type(flow).arriving) != (Flow.leaving, Flow.arriving)
        }

    return jax.lax.map(at, times)


def _part(name: str, shape: tuple[int, ...], routes: tuple[np.ndarray, np.ndarray] | None) -> _Part:
    if routes is None:
        each = tuple(range(math.prod(shape)))
        return _Part(name, shape, each, each, each, is_split=False)
    leaving, arriving = routes
    if not (np.isin(leaving, (0, 1)).all() and (leaving.max(axis=0).sum(axis=1) == 1).all()):
        raise InputError(f"To move whole people, each element of the flow {name!r} must leave exactly one group.")
    elements, destinations = np.nonzero(arriving.any(axis=0))
    is_split = not (arriving[:, elements, destinations] == 1).all() or len(elements) != math.prod(shape)
    origins = leaving[0].argmax(axis=1)[elements]
    return _Part(name, shape, tuple(elements.tolist()), tuple(origins.tolist()), tuple(destinations.tolist()), is_split)


def noise_at(model: Model, t: Scalar) -> Float[Array, " flow"]:
    """The intensity of the noise on each flow that has any."""
    return jnp.array([jnp.reshape(value_at(sd, t), ()) for sd in rate_noise_of(model).values()], float)


def whole_start(model: Model, key: PRNGKeyArray) -> Float[Array, " cell"]:
    """The cells at t = 0 in whole people. Fractions are rounded at random, which keeps means and whole totals."""
    return rounded_start(model, jax.random.uniform(key, (len(model.compartments), 1), minval=1e-6, maxval=1 - 1e-6))


def rounded_start(model: Model, offsets: Float[Array, "compartment 1"]) -> Float[Array, " cell"]:
    """`whole_start` for these uniform numbers."""
    start = model.start()
    sizes = jnp.stack([jnp.asarray(start[name], float).ravel() for name in model.compartments])
    is_person = np.array([name not in model.reservoirs for name in model.compartments])[:, None]
    # The first compartment holds whoever is left, so the population is rounded in its place.
    with_population = sizes.at[0].set((sizes * is_person).sum(axis=0))
    whole = jnp.diff(jnp.floor(jnp.cumsum(with_population, axis=1) + offsets), axis=1, prepend=0.0)
    return whole.at[0].set(jnp.maximum(0.0, whole[0] - (whole * is_person)[1:].sum(axis=0))).ravel()
