"""The whole fit of a batch. From the stacked data to the results, nothing leaves the device."""

import contextlib
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from epijax.core.trajectory import Status, Trajectory
from epijax.inference.batched.hmc import Effort, Record, draw_each
from epijax.inference.batched.mode import Modes, find_modes, most_probable_points
from epijax.inference.batched.stack import Stack, each_series, kernel
from epijax.inference.density.coordinates import Frame, to_point
from epijax.inference.density.draws import constrain
from epijax.inference.density.log_density import potential
from epijax.inference.diagnostics.solver_error import DRAWS_CHECKED, reference_run, rows_to_check
from epijax.inference.priors.sites import Draw
from epijax.solve.accuracy import discrepancy, status_of, tolerance

_FINDING_R0 = threading.Lock()


class Inspection(NamedTuple):
    """A few positions, worked out in float64 and compared with the reference solution."""

    potential: Any
    solver_error: Any
    expected: tuple[Any, ...]
    noise: tuple[Any, ...]


class Rival(NamedTuple):
    """The values at the mode and at a second one, which are `gaps` prior standard deviations apart; NaN if none."""

    gaps: Any
    values: Draw


class Sampled(NamedTuple):
    """What sampling gives for each series.

    Attributes:
        error_at_mode: the solver's, near the mode. If it is too large the draws mean nothing.
        rounding: how much the sampler's log density varies about the inspected one.
    """

    values: Draw
    scales: Draw
    points: Any
    record: Record
    reach: Any
    rival: Rival
    inspection: Inspection
    error_at_mode: Any
    rounding: Any


class Fitted(NamedTuple):
    """The most probable values for each series, with a leading axis of one draw."""

    values: Draw
    converged: Any
    rival: Rival
    inspection: Inspection


def fit_stack(stack: Stack) -> Fitted:
    """`fit`, for each series."""
    modes = find_modes(stack)
    return _alone(_fitted, stack, modes, *most_probable_points(stack, modes))


def sample_stack(stack: Stack, effort: Effort, precision: str, tick: Callable[[int], None]) -> Sampled:
    """`sample`, for each series. Only the sampler runs at `precision`: the mode and the checks need every digit."""
    modes = find_modes(stack)
    error, wanted = _error_at_mode(stack, _inspect(stack, modes.frame, _near_the_mode(stack)))
    inputs = (stack, modes.frame, modes.value)
    with contextlib.ExitStack() as context:
        if precision == "float32":
            inputs = eqx.combine(_in_float32(stack, modes.frame, modes.value), eqx.filter(inputs, eqx.is_array, True))
            context.enter_context(jax.enable_x64(False))
        frame, records = draw_each(*inputs, wanted, effort, tick)
    frame, record, positions, potentials = _gather(stack, frame, records)
    return _alone(_sampled, stack, modes, frame, record, potentials, _inspect(stack, frame, positions), error)


def _alone(stage: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """A stage that finds R0, in one thread at a time. It factorises a batch of matrices: see `map_factorising`."""
    jax.block_until_ready(arguments)
    with _FINDING_R0:
        return jax.block_until_ready(stage(*arguments))


def _cast(tree: PyTree, dtype: type) -> PyTree:
    return jax.tree.map(lambda x: x.astype(dtype) if eqx.is_inexact_array(x) else x, tree)


@kernel
def _in_float32(stack: Stack, frame: Frame, lowest: jax.Array) -> PyTree:
    narrow = jax.tree.map(lambda x: x.astype(np.int32) if x.dtype == np.int64 else x, eqx.filter(stack, eqx.is_array))
    return _cast((narrow, frame, lowest), np.float32)


@each_series
def _near_the_mode(stack: Stack) -> jax.Array:
    return jax.random.normal(stack.random_key(2), (DRAWS_CHECKED, stack.target.size)).at[0].set(0.0)


@each_series
def _error_at_mode(stack: Stack, near: Inspection) -> tuple[jax.Array, jax.Array]:
    is_plausible = near.potential < near.potential[0] + 10 + stack.target.size
    error = jnp.where(is_plausible[0], jnp.where(is_plausible, near.solver_error, 0.0).max(), np.inf)
    return error, error <= tolerance()


def _inspection(stack: Stack, frame: Frame, positions: jax.Array) -> Inspection:
    def one(position: jax.Array) -> Inspection:
        value, details = potential(position, stack.target, frame, stack.stop, True)
        reference = Trajectory(None, *reference_run((stack.target, False), stack.stop, details.point))
        error = jnp.where(status_of(details.run) == Status.OK, discrepancy(reference, details.run), np.inf)
        return Inspection(value, error, details.expected, details.noise)

    return jax.lax.map(one, positions)


_inspect = each_series(_inspection)


@each_series
def _gather(stack: Stack, frame: Frame, blocks: list[Record]) -> tuple[Frame, Record, Any, Any]:
    record = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=1)[:, : stack.draws], *blocks)
    frame, record = _cast((frame, record), float)
    rows = record.position.reshape(-1, stack.target.size)
    checked = rows_to_check(rows)
    return frame, record, rows[checked], record.potential.ravel()[checked]


def _rival(stack: Stack, modes: Modes) -> Rival:
    best = to_point(stack.target, modes.frame, jnp.zeros(stack.target.size))[0]
    both = constrain((stack.target, False), jnp.stack([best, modes.second]), stack.target.plain_frame())[0]
    return Rival(jnp.abs(modes.second - best) / modes.reach, both)


@each_series
def _sampled(
    stack: Stack,
    modes: Modes,
    frame: Frame,
    record: Record,
    potentials: jax.Array,
    inspection: Inspection,
    error: jax.Array,
) -> Sampled:
    found = constrain((stack.target, stack.has_r0), record.position.reshape(-1, stack.target.size), frame)
    values, scales, points = jax.tree.map(lambda x: x.reshape(*record.potential.shape, *x.shape[1:]), found)
    rounding = jnp.ptp(potentials - inspection.potential)
    record = record._replace(position=None)
    return Sampled(values, scales, points, record, modes.reach, _rival(stack, modes), inspection, error, rounding)


@each_series
def _fitted(stack: Stack, modes: Modes, point: jax.Array, converged: jax.Array) -> Fitted:
    plain = jax.tree.map(jnp.asarray, stack.target.plain_frame())
    values = constrain((stack.target, stack.has_r0), point[None], plain)[0]
    return Fitted(values, converged & modes.converged, _rival(stack, modes), _inspection(stack, plain, point[None]))
