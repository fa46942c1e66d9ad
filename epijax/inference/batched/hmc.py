"""Hamiltonian Monte Carlo with jittered trajectories (Neal 2011), for every chain of every series at once.

Each pass of the loop takes one leapfrog step in every chain. A chain whose trajectory has ended accepts or rejects it
and starts the next in the same pass, so none waits for another, as they would for the deepest tree in NUTS. A draw is
kept after a fixed number of passes. The lengths do not depend on the state, so that leaves the posterior invariant.

In a whitened frame a trajectory of about pi / 2 gives an independent draw, so only the step is tuned: by dual
averaging (Hoffman and Gelman 2014) in each chain, and then shared by the chains of a series.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc_util import dual_averaging

from epijax.inference.batched.stack import Stack, each_factorising, each_series, kernel, where
from epijax.inference.density.coordinates import Frame
from epijax.inference.density.log_density import evaluate
from epijax.inference.diagnostics.convergence import superchains
from epijax.inference.samplers.whitening import better_whitening
from epijax.runtime.arrays import as_floats

BLOCK = 25
WARM_UP_BLOCKS = 4
_DURATIONS = (0.9, 2.5)
_STEP_FACTORS = (0.7, 1.1)
_MOST_LEAPFROGS = 128
_DIVERGENT_ENERGY = 1000.0  # as in numpyro and Stan


class Effort(NamedTuple):
    """The leapfrog steps between kept draws, and the acceptance rate to which the step is tuned."""

    leapfrogs: int
    acceptance: float


class Record(NamedTuple):
    """Each kept draw, with what happened since the one before. The leading axes are (series, chain, draw)."""

    position: Any
    gradient: Any
    potential: Any
    energy: Any
    acceptance: Any
    diverging: Any
    failed: Any


class _Point(NamedTuple):
    position: Any
    potential: Any
    gradient: Any


class _Motion(NamedTuple):
    current: _Point
    proposal: _Point
    momentum: Any
    energy: Any
    """At the start of the trajectory."""
    allowed: Any
    """The rise in energy that will be accepted: the negative logarithm of a uniform draw."""
    diverged: Any
    step: Any
    remaining: Any
    adaptation: Any  # numpyro's dual averaging: log step, its average, mean shortfall, count, centre
    key: Any


class _Tally(NamedTuple):
    transitions: Any
    acceptance: Any
    diverging: Any
    failed: Any


def draw_each(
    stack: Stack, frame: Frame, lowest: jax.Array, wanted: jax.Array, effort: Effort, tick: Callable[[int], None]
) -> tuple[Frame, list[Record]]:
    """Warm up from the origin, where the potential is `lowest`, and sample. Nothing is done if no series is `wanted`.

    Returns:
        The improved frame, and blocks of draws in it.
    """
    leapfrogs, tuning, fixed = jax.device_put((np.int32(effort.leapfrogs), as_floats(effort.acceptance), as_floats(0)))
    chains, records = _at_the_origin(stack, lowest), []
    for block in range(WARM_UP_BLOCKS + -(-stack.draws // BLOCK)):
        chains, record = _advance(stack, frame, chains, wanted, leapfrogs, tuning if block < WARM_UP_BLOCKS else fixed)
        if block < WARM_UP_BLOCKS - 2:
            frame, chains = _whiten_again(stack, frame, chains, record)
        if block in (WARM_UP_BLOCKS - 3, WARM_UP_BLOCKS - 1):
            chains = _share_step(stack, chains)
        records.append(jax.block_until_ready(record._replace(gradient=None)))  # so that Ctrl-C is prompt
        tick(BLOCK)
    return frame, records[WARM_UP_BLOCKS:]


def _adaptation(log_step: jax.Array) -> tuple[jax.Array, ...]:
    return log_step, log_step, 0 * log_step, 0 * log_step, log_step


def _launch(chain: _Motion, adapting: jax.Array | bool) -> _Motion:
    """Begin a trajectory from the current point."""
    size, (shortest, longest), (least, most) = len(chain.momentum), _DURATIONS, _STEP_FACTORS
    key, own = jax.random.split(jax.random.wrap_key_data(chain.key, impl="threefry2x32"))
    uniform = jax.random.uniform(own, (size + 3,), minval=np.finfo(chain.momentum.dtype).epsneg)
    momentum = jax.scipy.special.ndtri(uniform[:size])
    log_step = jnp.where(adapting, chain.adaptation[0], chain.adaptation[1])
    step = (least + (most - least) * uniform[-1]) * jnp.exp(log_step)
    return chain._replace(
        proposal=chain.current,
        momentum=momentum,
        energy=chain.current.potential + momentum @ momentum / 2,
        allowed=-jnp.log(uniform[-3]),
        diverged=jnp.array(False),
        step=step,
        remaining=jnp.clip(jnp.round((shortest + (longest - shortest) * uniform[-2]) / step), 1, _MOST_LEAPFROGS),
        key=jax.random.key_data(key),
    )


@each_series
def _at_the_origin(stack: Stack, lowest: jax.Array) -> _Motion:
    zeros, log_step = jnp.zeros(stack.target.size), jnp.asarray(-0.25 * np.log(stack.target.size) - 0.2, float)
    mode = _Point(zeros, lowest, zeros)

    def one(group: jax.Array, key: jax.Array) -> _Motion:
        shared = jax.random.key_data(jax.random.fold_in(stack.random_key(3), group))
        idle = _Motion(mode, mode, zeros, None, None, None, None, None, _adaptation(log_step), shared)
        return _launch(idle, True)._replace(key=jax.random.key_data(key))

    # The chains of a superchain share their first trajectory, which takes them to one point away from the mode.
    groups = superchains(stack.chains, stack.draws)
    starts = np.arange(stack.chains) if groups is None else groups
    return jax.vmap(one)(jnp.asarray(starts), jax.random.split(stack.random_key(1), stack.chains))


def _leapfrog(
    stack: Stack, frame: Frame, chain: _Motion, tally: _Tally, acceptance: jax.Array
) -> tuple[_Motion, _Tally]:
    momentum = chain.momentum - chain.step / 2 * chain.proposal.gradient
    position = chain.proposal.position + chain.step * momentum
    proposal = _Point(position, *evaluate(stack.target, frame, stack.stop, position, True)[:2])
    momentum -= chain.step / 2 * proposal.gradient
    error = proposal.potential + momentum @ momentum / 2 - chain.energy
    # A chain that diverges idles to the trajectory's end: going on early would thin out the draws that diverge.
    diverged, ended = chain.diverged | ~(error < _DIVERGENT_ENERGY), chain.remaining <= 1
    going = chain._replace(proposal=proposal, momentum=momentum, diverged=diverged, remaining=chain.remaining - 1)

    chance = jnp.where(diverged, 0.0, jnp.exp(-jnp.maximum(error, 0.0)))
    adapted = dual_averaging(gamma=0.1)[1](acceptance - chance, chain.adaptation)
    after = chain._replace(
        current=where(~diverged & (error < chain.allowed), proposal, chain.current),
        adaptation=where(acceptance > 0, adapted, chain.adaptation),
    )
    failed = tally.failed | (~chain.diverged & ~jnp.isfinite(proposal.potential))
    tally = _Tally(tally.transitions + ended, tally.acceptance + ended * chance, tally.diverging | diverged, failed)
    return where(ended, _launch(after, acceptance > 0), going), tally


@kernel
def _advance(
    stack: Stack, frame: Frame, chains: _Motion, wanted: jax.Array, leapfrogs: jax.Array, acceptance: jax.Array
) -> tuple[_Motion, Record]:
    """A block of draws; the step is tuned if `acceptance` is above 0."""
    series = len(wanted)
    # One flat axis of chains vectorises much better than chains within series.
    lanes = jax.tree.map(lambda x: jnp.repeat(x, stack.chains, axis=0) if eqx.is_array(x) else x, (stack, frame))
    step_all = eqx.filter_vmap(functools.partial(_leapfrog, acceptance=acceptance))

    def draw(chains: _Motion, _: None) -> tuple[_Motion, Record]:
        zeros = jnp.zeros_like(chains.step)
        start = (chains, _Tally(zeros, zeros, zeros > 0, zeros > 0))
        chains, tally = jax.lax.fori_loop(0, leapfrogs * wanted.any(), lambda _, x: step_all(*lanes, *x), start)
        (position, potential, gradient), rate = chains.current, tally.acceptance / tally.transitions
        return chains, Record(position, gradient, potential, chains.energy, rate, tally.diverging, tally.failed)

    flat, record = jax.lax.scan(draw, jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), chains), length=BLOCK)
    by_chain = (flat, jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), record))
    return jax.tree.map(lambda x: x.reshape(series, stack.chains, *x.shape[1:]), by_chain)


@each_factorising
def _whiten_again(stack: Stack, frame: Frame, chains: _Motion, seen: Record) -> tuple[Frame, _Motion]:
    change = better_whitening(seen.position[:, 2:], seen.gradient[:, 2:])
    position, potential, gradient = chains.current
    current = _Point(jnp.linalg.solve(change, position.T).T, potential, gradient @ change)
    chains = jax.vmap(_launch, (0, None))(chains._replace(current=current), True)
    return frame._replace(matrix=frame.matrix @ change), chains


@each_series
def _share_step(stack: Stack, chains: _Motion) -> _Motion:
    """One chain's tuning is noisy, so all take the median."""
    log_step = jnp.full(stack.chains, jnp.median(chains.adaptation[1]))
    return jax.vmap(_launch, (0, None))(chains._replace(adaptation=_adaptation(log_step)), False)
