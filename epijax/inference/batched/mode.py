"""Every series' mode and frame: the search of `optimisers.mode`, with masks in place of its decisions.

Each stage is one call of compiled code, and their number depends only on the form of the model.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from epijax.inference.batched.minimise import StartingPoint, minimise_each
from epijax.inference.batched.stack import Stack, each_factorising, each_series, where
from epijax.inference.density.coordinates import AtPoint, Frame, Target, Vector, to_point
from epijax.inference.density.draws import constrain
from epijax.inference.density.log_density import potential
from epijax.inference.optimisers import centring
from epijax.inference.optimisers.best_fit import FAR_OFF
from epijax.inference.optimisers.minimise import Minimum
from epijax.inference.optimisers.mode import CANDIDATES_FOR_EACH_START, CELLS_IN_A_STAGE, is_second_mode

_ROUNDS = 12  # all wait for the slowest, so a series that needs more is left to be fitted alone


class Modes(NamedTuple):
    """As `Mode`, for each series, with the negative log density at the mode. `second` is NaN if there is none."""

    frame: Frame
    value: Any
    converged: Any
    reach: Any
    second: Any


class _Centring(NamedTuple):
    search: StartingPoint
    last_move: Any
    modes: Modes


def find_modes(stack: Stack) -> Modes:
    """StartingPoint from several starts about the prior's mode, keep the best, and centre the innovations."""
    has_blocks, times = bool(stack.target.blocks), stack.target.problem.times
    first, *others = _starts(stack, minimise_each(stack, _from_the_origin(stack), rounds=_ROUNDS, until=0.0))
    stage = CELLS_IN_A_STAGE * times.every
    for until in np.arange(stage, times.until - stage / 2, stage) if has_blocks else ():
        found = minimise_each(stack, first, rounds=1, until=until, steps=24)
        first = first._replace(position=found.position, basis=found.basis)
    minima = [minimise_each(stack, first, rounds=_ROUNDS)]
    minima += [minimise_each(stack, search, rounds=2 if has_blocks else _ROUNDS) for search in others]
    best = minimise_each(stack, _from_the_best(stack, first, minima), rounds=_ROUNDS)
    state = _before_centring(stack, first, minima, best)
    for _ in range(centring.MOST_ROUNDS if has_blocks else 0):
        best = minimise_each(stack, state.search, rounds=_ROUNDS)
        noisier = [minimise_each(stack, one, rounds=1, steps=0).basis for one in _noisier(stack, state.search, best)]
        search = _in_centred_frame(stack, state.search, best, noisier)
        state = _after_centring(stack, state, best, search, minimise_each(stack, search, rounds=_ROUNDS))
    return state.modes


def most_probable_points(stack: Stack, modes: Modes) -> tuple[Any, Any]:
    """`most_probable_point` for each series, and whether it was found."""
    search = _from_the_mode(stack, modes)
    found: Any = None
    for _ in range(3):
        search, found = _unless_unbounded(stack, search, minimise_each(stack, search, rounds=6), found)
    return found


def _plain(stack: Stack) -> Frame:
    return jax.tree.map(jnp.asarray, stack.target.plain_frame())


def _square(basis: jax.Array) -> jax.Array:
    return jnp.pad(basis, ((0, 0), (0, len(basis) - basis.shape[1])))


@each_series
def _from_the_origin(stack: Stack) -> StartingPoint:
    size = stack.target.size
    return StartingPoint(_plain(stack), jnp.zeros(size), jnp.eye(size), jnp.full(size, np.inf, float), jnp.array(True))


@each_series
def _starts(stack: Stack, prior: Minimum) -> list[StartingPoint]:
    """From the best of many points about the prior's mode, and from others picked blind in case those agree."""
    target, plain, reach = stack.target, _plain(stack), jnp.linalg.norm(prior.basis, axis=1)
    spread = reach * ~(stack.is_scale | centring.mask_of(target, target.blocks))
    normal = jax.random.normal(stack.random_key(0), (1 + CANDIDATES_FOR_EACH_START * stack.starts, target.size))
    candidates = prior.position[None] + spread[None] * normal.at[0].set(0.0)
    values = jax.lax.map(lambda point: potential(point, target, plain, stack.stop, True)[0], candidates)
    best = jnp.argsort(jnp.where(jnp.isfinite(values), values, np.inf))[: (stack.starts + 1) // 2]
    blind = jnp.argsort(~jnp.isfinite(values.at[best].set(np.inf)), stable=True)[: stack.starts // 2]
    free = _square(jnp.diag(reach)[:, ~stack.is_scale])
    return [
        StartingPoint(plain, candidates[index], free, reach, jnp.isfinite(prior.value)) for index in [*best, *blind]
    ]


@each_series
def _from_the_best(stack: Stack, search: StartingPoint, minima: list[Minimum]) -> StartingPoint:
    index = jnp.argmin(jnp.stack([minimum.value for minimum in minima]))
    best = jax.tree.map(lambda *options: jnp.stack(options)[index], *minima)
    return search._replace(position=best.position, basis=best.basis)


@each_factorising
def _before_centring(stack: Stack, search: StartingPoint, minima: list[Minimum], best: Minimum) -> _Centring:
    second = jnp.full(stack.target.size, np.nan, float)
    for other in minima:
        second = where(is_second_mode(other, best), other.position, second)
    frame = search.frame._replace(offset=best.position, matrix=best.basis)
    basis = _square(centring.holding(best.basis, stack.is_scale_or_noise & ~stack.is_scale))
    search = search._replace(position=best.position, basis=basis, wanted=jnp.isfinite(best.value))
    return _Centring(search, jnp.zeros_like(second), Modes(frame, best.value, best.converged, search.reach, second))


@each_series
def _noisier(stack: Stack, search: StartingPoint, best: Minimum) -> list[StartingPoint]:
    return [search._replace(position=point, basis=best.basis) for point in centring.with_more_noise(stack.target, best)]


@each_factorising
def _in_centred_frame(stack: Stack, search: StartingPoint, best: Minimum, noisier: list[Any]) -> StartingPoint:
    target, held = stack.target, stack.is_scale_or_noise
    scales = {name: x[0] for name, x in constrain((target, False), best.position[None], search.frame)[1].items()}
    frame = centring.conditional_frame(target, best, scales, noisier, held)
    return StartingPoint(frame, *centring.start_in_frame(target, best, held, search.reach), search.reach, search.wanted)


@each_series
def _after_centring(stack: Stack, state: _Centring, best: Minimum, search: StartingPoint, joint: Minimum) -> _Centring:
    settled, position, move = centring.next_position(joint, search.position, stack.is_scale_or_noise, state.last_move)
    point = to_point(stack.target, search.frame, position)[0]
    frame = search.frame._replace(offset=joint.position, matrix=joint.basis)
    modes = state.modes._replace(frame=frame, value=joint.value, converged=joint.converged)
    following = state.search._replace(position=point, basis=best.basis, wanted=~settled & jnp.isfinite(joint.value))
    return where(search.wanted, _Centring(following, move, modes), state)


@each_series
def _from_the_mode(stack: Stack, modes: Modes) -> StartingPoint:
    zeros = jnp.zeros(stack.target.size)
    free = _square(jnp.diag(0.1 * modes.reach)[:, ~stack.is_scale])
    start = to_point(stack.target, modes.frame, zeros)[0]
    return StartingPoint(_plain(stack)._replace(jacobian=zeros), start, free, modes.reach, jnp.isfinite(modes.value))


@each_series
def _unless_unbounded(
    stack: Stack, search: StartingPoint, found: Minimum, earlier: PyTree
) -> tuple[StartingPoint, tuple[Any, Any]]:
    """The search again, with the unconstrained mode of any site that ran off to where its prior is infinite."""
    target, frame = stack.target, search.frame
    ran_off = jnp.abs(found.position - search.position) > FAR_OFF * search.reach
    slope = jax.grad(lambda point: _log_prior(target, frame, point))(found.position)
    unbounded = ran_off & (jnp.abs(slope) > 1e-3) & (frame.jacobian == 0)
    by_site = jnp.concatenate([jnp.full(site.size, unbounded[site.span].any()) for site in target.sites])
    again = search._replace(frame=frame._replace(jacobian=jnp.where(by_site, 1.0, frame.jacobian)))
    result = (found.position, (found.converged | ran_off.any()) & ~unbounded.any())
    return again._replace(wanted=search.wanted & unbounded.any()), where(search.wanted, result, earlier or result)


def _log_prior(target: Target, frame: Frame, point: Vector) -> jax.Array:
    with AtPoint(target, point, frame) as at:
        target.problem.sample_priors()
    return at.log_prior
