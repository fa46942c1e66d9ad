"""The bootstrap particle filter (Gordon, Salmond and Smith 1993), as one loop over time. Everything here is pure.

Particles move as the model says, and each is weighted by the chance g of the next report. With weights w that add up
to 1, the product over rows of sum(w g) is an unbiased estimate of the likelihood (Del Moral 2004).

Counts have no derivative, so each weight also carries the derivative of the log probability of its particle's moves.
Resampling keeps that derivative while it evens the weights, as in the DOP-alpha estimator of Tan, Hooker and Ionides
(2024) with alpha = 1. The derivative of the log likelihood is then that of Poyiadjis, Doucet and Singh (2011).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Float, Int, PyTree

from epijax.inference.particles.resampling import picked, systematic
from epijax.inference.particles.state_space import ParticleDynamics, Particles, fold_in
from epijax.runtime.arrays import Array, Scalar
from epijax.solve.stochastic.channels import ByChannel, rows_of

_RESAMPLE_BELOW = 0.7  # of the particles, in effective number


class Cloud(NamedTuple):
    """Particles, and their weights, which add up to 1."""

    particles: Particles
    weights: Float[Array, " particle"]


class Tally(NamedTuple):
    """What the filter found in a cell of time.

    Attributes:
        log_likelihood: that of the rows that end with it, given all earlier ones. Minus infinity if no particle could
            give them; the weights then stay as they were.
        effective: the effective number of particles, 1 / sum(w²).
        faded: whether every particle died, and none had anyone infected.
        failed: whether any particle met a rate that is negative or not finite. It gets no weight.
    """

    log_likelihood: Array
    effective: Array
    faded: Array
    failed: Array


class Passage(NamedTuple):
    """All that happened in a cell of time. `ancestors` are the particles' places in the cell before."""

    cloud: Cloud
    ancestors: Int[Array, " particle"]
    moves: ByChannel
    expected: tuple[Array, ...]
    tally: Tally
    key: Array


def first_cloud(dynamics: ParticleDynamics, key: Array, count: int, own: PyTree = None) -> Cloud:
    """The filter at t = 0."""
    return Cloud(dynamics.start(fold_in(key, 0), count, own or {}), jnp.full(count, 1 / count))


def resampled(cloud: Cloud, key: Array) -> tuple[Cloud, Int[Array, " particle"]]:
    """The cloud with even weights if they have grown uneven, and each particle's ancestor."""
    count = len(cloud.weights)

    def afresh(cloud: Cloud) -> PyTree:
        ancestors = systematic(key, stop_gradient(cloud.weights), count)
        return Cloud(picked(cloud.particles, ancestors), _evened(cloud.weights, ancestors)), ancestors

    is_uneven = (cloud.weights**2).sum() * (_RESAMPLE_BELOW * count) > 1
    return jax.lax.cond(is_uneven, afresh, lambda cloud: (cloud, jnp.arange(count, dtype=np.int32)), cloud)


@jax.custom_jvp
def _evened(weights: Array, ancestors: Array) -> jax.Array:
    """Equal weights, whose logarithms have the derivatives of their ancestors'."""
    return jnp.full(len(weights), 1 / len(weights), weights.dtype)


@_evened.defjvp
def _inherited(primals: PyTree, tangents: PyTree) -> PyTree:
    weights, ancestors = primals
    slopes = tangents[0][ancestors] / weights[ancestors]
    return _evened(weights, ancestors), (slopes - slopes.mean()) / len(weights)


def pass_cell(
    dynamics: ParticleDynamics, cloud: Cloud, cell: Scalar, key: Array, log_prior: Array | float = 0.0
) -> Passage:
    """Move and weight a cloud through one cell of time. `log_prior` joins the log likelihood of any report."""
    space = dynamics.space
    particles = dynamics.walked(cloud.particles, cell, fold_in(key, 1))
    people, (moves, score) = dynamics.moves(particles, cell, fold_in(key, 2))
    particles, expected = dynamics.after(particles, people, moves, cell)
    is_sound = jnp.isfinite(people.sum(axis=0))  # a count is NaN if its chance is, or is negative
    if len(births := np.flatnonzero(space.channels.is_birth)):
        is_sound &= (rows_of(moves, births) >= 0).all(axis=0)
    weights = jnp.where(is_sound, cloud.weights * (1 + score), 0.0)

    def weighted(weights: Array) -> PyTree:
        logs = dynamics.log_likelihood(particles, expected, cell) + log_prior
        logs = jnp.where((weights > 0) & (logs > -jnp.inf), logs, -jnp.inf)
        peak = stop_gradient(jnp.maximum(logs.max(), jnp.finfo(logs.dtype).min))
        return weights * jnp.exp(logs - peak), peak

    weights, peak = jax.lax.cond(space.is_observed(cell), weighted, lambda weights: (weights, jnp.zeros(())), weights)
    total = weights.sum()
    weights = jnp.where(total > 0, weights * (1 / total), cloud.weights)

    def has_faded() -> Array:
        return ~jnp.any((space.infected(particles.people) > 0) & (weights > 0))

    faded = jax.lax.cond(total > 0, lambda: np.False_, has_faded)
    tally = Tally(peak + jnp.log(total), (total > 0) / (weights**2).sum(), faded, ~is_sound.all())
    return Passage(Cloud(particles, weights), np.empty(0, np.int32), moves, expected, tally, key)


def scan_cells(
    advance: Callable[[PyTree, Scalar], tuple[PyTree, PyTree]], state: PyTree, first: Scalar, stop: Scalar, length: int
) -> tuple[PyTree, PyTree]:
    """`lax.scan` over `length` cells, of which only those from `first` up to `stop` run. The others give zeros."""
    advance = jax.jit(advance, inline=True)  # traced once, for its shapes and for the loop

    def step(cell: Scalar, carry: PyTree) -> PyTree:
        state, new = advance(carry[0], cell)
        return state, jax.tree.map(
            lambda rows, row: jax.lax.dynamic_update_index_in_dim(rows, row, cell, 0), carry[1], new
        )

    first, stop = jnp.asarray(first, np.int32), jnp.asarray(stop, np.int32)
    shapes = jax.eval_shape(advance, state, first)[1]
    empty = jax.tree.map(lambda spec: jnp.zeros((length, *spec.shape), spec.dtype), shapes)
    return jax.lax.fori_loop(first, stop, step, (state, empty))


def run_filter(
    dynamics: ParticleDynamics,
    cloud: Cloud,
    key: Array,
    first: Scalar,
    stop: Scalar,
    watch: Callable[[Passage], PyTree],
) -> tuple[Cloud, PyTree]:
    """The cloud after the cells from `first` up to `stop`, and what `watch` took from each.

    A cell's random numbers depend on `key` and its own number alone, so a filter that stops can be carried on.
    """

    def advance(cloud: Cloud, cell: Scalar) -> PyTree:
        cell_key = fold_in(key, cell + 1)
        cloud, ancestors = resampled(cloud, fold_in(cell_key, 0))
        passage = pass_cell(dynamics, cloud, cell, cell_key)._replace(ancestors=ancestors)
        return passage.cloud, watch(passage)

    return scan_cells(advance, cloud, first, stop, dynamics.space.length)
