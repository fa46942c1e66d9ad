"""Where the people who leave each patch go, laid out for speed."""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from epijax.core.annotations import ArrayParameter
from epijax.core.flows import Flow, add_up
from epijax.runtime.arrays import Array, namespace

# XLA's scatter is slow on a CPU. A small matrix product beats it, and so do a few gathers.
_MOST_PATCHES_FOR_MATRIX = 48
_MOST_GATHERS = 12
_LEAST_MATCHED = 0.25  # of the patches, for a gather to be worth its time
_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Routes(eqx.Module):
    """The routes between patches, and the share of its origin's travellers that each takes.

    Attributes:
        table: the same shares as a matrix from origin to destination; or, with `senders`, as a column of
            incoming routes for each destination. None where neither is small.
        receivers: if each row of `senders` is a permutation of the patches, its inverse.
        unmatched: the routes that `table` leaves out, such as most of a hub's.
    """

    patches: int = eqx.field(static=True)
    origins: Any
    destinations: Any
    shares: ArrayParameter
    table: ArrayParameter = None
    senders: Any = None
    receivers: Any = None
    unmatched: Any = None

    def spread(self, leavers: Float[Array, "... patch"]) -> Float[Array, "... patch"]:
        """The arrivals in each patch, from the people who leave each."""
        if self.table is not None and self.senders is None:
            return jnp.tensordot(leavers, self.table, axes=1)
        # With a row for each patch, a route moves neighbouring numbers at once.
        rows, arrivals = jnp.asarray(leavers).reshape(-1, self.patches).T, []
        if self.table is not None:
            sent = _permuted(rows, self.senders, self.receivers)
            arrivals += [own * shares[:, None] for own, shares in zip(sent, self.table, strict=True)]
        if self.table is None or self.unmatched is not None:
            rest = slice(None) if self.table is None else self.unmatched
            origins, destinations, shares = (
                jnp.asarray(own)[rest] for own in (self.origins, self.destinations, self.shares)
            )
            travellers = _rows_at(rows, origins) * shares[:, None]
            arrivals.append(jnp.zeros_like(rows).at[destinations].add(travellers, **_IN_BOUNDS))
        return add_up(arrivals).T.reshape(np.shape(leavers))

    def on_each_route(self, leavers: Float[Array, "... patch"]) -> Float[Array, "... route"]:
        """The travellers on each route."""
        return _picked(leavers, self.origins, self.shares)

    def summed(self, travellers: Float[Array, "... route"], ends: Int[Array, " route"]) -> Float[Array, "... patch"]:
        """The travellers on each route, added up by the patch at one of its ends."""
        nobody = jnp.zeros((*np.shape(travellers)[:-1], self.patches))
        return nobody.at[..., ends].add(travellers, mode="promise_in_bounds")


def _picked(people: Float[Array, "... patch"], patches: Int[Array, " _"], shares: Array) -> jax.Array:
    picked = jnp.asarray(people).at[..., patches].get(**_IN_BOUNDS)
    return picked * jnp.broadcast_to(shares, picked.shape)


def _rows_at(rows: jax.Array, patches: Int[Array, " _"]) -> jax.Array:
    return rows.at[patches].get(**_IN_BOUNDS)


def _permuted(rows: jax.Array, orders: Array, inverses: Array | None) -> list[jax.Array]:
    """The rows in each of these orders. As the solve of a permutation, its gradient is a gather and not a scatter."""

    def in_order(orders: Array, copies: list[jax.Array]) -> list[jax.Array]:
        return list(map(_rows_at, copies, orders))

    copies = [rows] * len(orders)
    if inverses is None:
        return in_order(orders, copies)
    undo = functools.partial(in_order, inverses)
    return jax.lax.custom_linear_solve(undo, copies, lambda _, b: in_order(orders, b), lambda _, b: undo(b))


def lay_out(
    origins: np.ndarray, destinations: np.ndarray, rates: Float[Array, " route"], patches: int
) -> tuple[Float[Array, " patch"], Routes]:
    """Each patch's total rate of leaving, and the routes."""
    origins, destinations = origins.astype(np.int32), destinations.astype(np.int32)
    outflow = _placed((patches,), (origins,), rates)
    xp, is_open = namespace(rates), outflow[origins] > 0
    evenly = 1 / np.bincount(origins)[origins]  # a closed patch's shares still add up to 1, so nobody is ever lost
    shares = xp.where(is_open, rates / xp.where(is_open, outflow[origins], 1.0), evenly)
    listed = (patches, origins, destinations, shares)
    if patches <= _MOST_PATCHES_FOR_MATRIX or len(origins) > patches**2 / 16:
        return outflow, Routes(*listed, _placed((patches, patches), (origins, destinations), shares))
    senders, gather = _matchings(origins, destinations, patches)
    if not len(senders):
        return outflow, Routes(*listed)
    matched, unmatched = np.flatnonzero(gather >= 0), np.flatnonzero(gather < 0).astype(np.int32)
    table = _placed(senders.shape, (gather[matched], destinations[matched]), shares[matched])
    receivers = np.argsort(senders, axis=1).astype(np.int32)
    return outflow, Routes(*listed, table, senders, receivers, unmatched if len(unmatched) else None)


def _matchings(origins: np.ndarray, destinations: np.ndarray, patches: int) -> tuple[np.ndarray, np.ndarray]:
    """Permutations that each give as many patches as they can a sender, and the one that has each route, or -1."""
    from scipy.sparse import csgraph, csr_array  # slow to import

    senders: list[np.ndarray] = []
    gather = np.full(len(origins), -1)
    while len(senders) < _MOST_GATHERS and (left := gather < 0).any():
        graph = csr_array((np.ones(left.sum()), (destinations[left], origins[left])), (patches, patches))
        sender = csgraph.maximum_bipartite_matching(graph, perm_type="column")
        if np.mean(sender >= 0) < _LEAST_MATCHED:
            break
        gather[left & (sender[destinations] == origins)] = len(senders)
        sender[sender < 0] = np.setdiff1d(np.arange(patches), sender)  # these send nobody
        senders.append(sender)
    return np.array(senders, np.int32), gather


def _placed(shape: tuple[int, ...], index: tuple[np.ndarray, ...], values: Array) -> Array:
    if namespace(values) is jnp:
        return jnp.zeros(shape).at[index].add(values)
    table = np.zeros(shape, values.dtype)
    np.add.at(table, index, values)
    return table


class Departures(Flow):
    """Travellers, counted by the patch that they leave."""

    routes: Routes

    def arriving(self) -> Float[Array, "... patch"]:
        return self.routes.spread(self.rate)

    @classmethod
    def _arriving_together(cls, flows: Sequence["Departures"]) -> list[Any]:
        if len({(id(flow.routes), np.shape(flow.rate)) for flow in flows}) != 1:
            return [flow.arriving() for flow in flows]
        return list(jnp.unstack(flows[0].routes.spread(jnp.stack([flow.rate for flow in flows]))))


class Journeys(Flow):
    """Travellers, counted by route along the last axis."""

    routes: Routes

    def leaving(self) -> Float[Array, "... patch"]:
        return self.routes.summed(self.rate, self.routes.origins)

    def arriving(self) -> Float[Array, "... patch"]:
        return self.routes.summed(self.rate, self.routes.destinations)
