"""Minimising every series' density in lockstep, in one compiled loop.

As in `optimisers.minimise`, a round whitens by the Hessian, from differences of the gradient, and then takes
quasi-Newton steps (BFGS with backtracking; Nocedal and Wright 2006, chapter 6). The gradient takes seconds to compile,
so the loop has one copy of it, and each pass evaluates it once in every series. A series that has finished stands
still, so it ends where it would have ended alone.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from epijax.inference.batched.stack import Stack, kernel, map_factorising, where
from epijax.inference.density.coordinates import Frame
from epijax.inference.density.log_density import evaluate
from epijax.inference.optimisers.minimise import (
    LONGEST_STEP,
    Minimum,
    difference_step,
    flat_slope,
    is_minimum,
    whitened,
)
from epijax.runtime.arrays import as_floats

_STEPS_IN_A_ROUND = 16
_EVALUATE, _DIFFERENCE, _DESCEND = range(3)


class StartingPoint(NamedTuple):
    """Where each series starts. The columns of `basis` span the free directions, and any after them are zero."""

    frame: Frame
    position: Any
    basis: Any
    reach: Any
    wanted: Any


class _State(NamedTuple):
    position: Any
    value: Any
    gradient: Any
    basis: Any
    matrix: Any
    """The Hessian while it is being differenced, and then the BFGS estimate of its inverse; both in `basis`."""
    move: Any
    """The next step to try, in `basis`."""
    converged: Any
    searching: Any
    descending: Any


def minimise_each(
    stack: Stack, search: StartingPoint, *, rounds: int, until: float = np.inf, steps: int = _STEPS_IN_A_ROUND
) -> Minimum:
    """The minimum for the data up to `until`, in the series that are `wanted`."""
    return _minimise(stack, search, *jax.device_put((np.int32(rounds), np.int32(steps), as_floats(until))))


@kernel
def _minimise(stack: Stack, search: StartingPoint, rounds: jax.Array, steps: jax.Array, until: jax.Array) -> Minimum:
    stop, size = jnp.minimum(stack.stop, until), stack.target.size
    columns = search.basis.any(axis=(0, 1)).sum()

    def start(state: _State, value: jax.Array, gradient: jax.Array, _: jax.Array) -> _State:
        return state._replace(value=value, gradient=gradient, searching=jnp.isfinite(value) & search.wanted)

    def difference(state: _State, value: jax.Array, gradient: jax.Array, column: jax.Array) -> _State:
        row = jnp.einsum("si,sij->sj", gradient - state.gradient, state.basis) / difference_step()
        row = where(jnp.isfinite(value), row, 16.0 * (jnp.arange(size) == column)[None])  # a wall: take shorter steps
        state = state._replace(matrix=state.matrix.at[:, column].set(row))
        whiten = functools.partial(map_factorising, functools.partial(_whiten, columns=columns), state, search.reach)
        return jax.lax.cond(column == columns - 1, whiten, lambda: state)

    def descend(state: _State, value: jax.Array, gradient: jax.Array, _: jax.Array) -> _State:
        return jax.vmap(_descend)(state, value, gradient, search.reach)

    def advance(carry: tuple[_State, jax.Array, jax.Array]) -> tuple[_State, jax.Array, jax.Array]:
        state, done, count = carry
        phase = jnp.where(count < 0, _EVALUATE, jnp.where(count < columns, _DIFFERENCE, _DESCEND))
        nudge = difference_step() * (jnp.arange(size) == count)[None]
        trial = state.position + jnp.einsum("sij,sj->si", state.basis, jnp.where(phase == _DESCEND, state.move, nudge))
        value, gradient = eqx.filter_vmap(lambda *one: evaluate(*one, True)[:2])(
            stack.target, search.frame, stop, trial
        )
        state = jax.lax.switch(phase, [start, difference, descend], state, value, gradient, count)
        ended = (count >= columns - 1) & ((count + 1 >= columns + steps) | ~state.descending.any())
        return state, done + ended, jnp.where(ended, 0, count + 1)

    def unfinished(carry: tuple[_State, jax.Array, jax.Array]) -> jax.Array:
        state, done, count = carry
        return state.searching.any() & ((done < rounds) | (count < 0))

    zeros, no = jnp.zeros_like(search.position), jnp.zeros_like(search.wanted)
    infinite, blank = jnp.full_like(stop, np.inf), jnp.zeros_like(search.basis)
    state = _State(search.position, infinite, zeros, search.basis, blank, zeros, no, search.wanted, no)
    state = jax.lax.while_loop(unfinished, advance, (state, jnp.int32(0), jnp.int32(-1)))[0]
    return Minimum(state.position, state.value, state.basis, state.converged)


def _whiten(state: _State, reach: jax.Array, columns: jax.Array) -> _State:
    identity, free = jnp.eye(len(reach)), jnp.arange(len(reach)) < columns
    basis, curvatures = whitened(
        state.basis, jnp.where(free[:, None] & free[None], jnp.nan_to_num(state.matrix), identity)
    )
    basis *= free[None]
    slope = state.gradient @ basis
    converged = is_minimum(slope, curvatures)
    new = _State(*state[:3], basis, identity, _within(-slope, basis, reach), converged, ~converged, ~converged)
    return where(state.searching, new, state)


def _within(move: jax.Array, basis: jax.Array, reach: jax.Array) -> jax.Array:
    return move / jnp.maximum(1.0, jnp.abs(basis @ move / reach).max() / LONGEST_STEP)


def _descend(state: _State, value: jax.Array, gradient: jax.Array, reach: jax.Array) -> _State:
    basis, move, inverse = state.basis, state.move, state.matrix
    old_slope, slope = state.gradient @ basis, gradient @ basis
    change = slope - old_slope
    bend, image = move @ change, inverse @ change
    update = (1 + change @ image / bend) * jnp.outer(move, move) - jnp.outer(image, move) - jnp.outer(move, image)
    inverse = jnp.where(bend > 1e-3 * jnp.abs(move @ old_slope), inverse + update / bend, inverse)
    taken = state._replace(
        position=state.position + basis @ move,
        value=value,
        gradient=gradient,
        matrix=inverse,
        move=_within(-inverse @ slope, basis, reach),
        descending=slope @ slope > flat_slope() / 10,
    )
    tried = where(value <= state.value + 1e-4 * (move @ old_slope), taken, state._replace(move=move / 3))
    return where(state.descending, tried, state)
