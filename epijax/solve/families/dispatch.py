"""Each family's solver behind the engine's functions, and the control of its error."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any, unvmap_max

from epijax.core.families.base import DiscreteModel
from epijax.core.families.delay import DelayModel
from epijax.core.families.diffusion import Diffused
from epijax.core.families.gridded import Gridded, coarse_grid_message
from epijax.core.model import Model
from epijax.core.trajectory import Trajectory
from epijax.core.validation.structure import structure_of
from epijax.runtime.arrays import is_traced, without_gradients
from epijax.runtime.errors import EpijaxWarning, InputError, SolveError
from epijax.solve.accuracy import SMOOTH_GAIN, discrepancy, judged, tolerance, void_if_unsolved
from epijax.solve.families.cells import MOST_TRACED_SUBSTEPS, STAGES_PER_STEP, solve_cells
from epijax.solve.families.discrete import solve_discrete
from epijax.solve.families.memory import solve_memory
from epijax.solve.steppers.grid import Times

Keep = Sequence[str] | None
FINEST_SUBSTEPS = 128
"""What the engine's last resort, `Method(stiff=True)`, means for a family."""
_MOST_CELL_SUBSTEPS = 4096
_MOST_MEMORY_WORK = 3e9  # steps times the steps remembered


def integrate_family(model: Model, times: Any, substeps: int, keep: Keep, stop: Any = None) -> Trajectory:
    """`engine.integrate` for a family."""
    if is_traced(times) or times[0] != 0:
        raise InputError(f"{type(model).__name__} is solved from t = 0, through times that are known beforehand.")
    times = np.asarray(times, float)
    if isinstance(model, DiscreteModel):
        return solve_discrete(model, times, keep, stop)
    if isinstance(model, DelayModel):
        return solve_memory(model, times, substeps, keep, stop)
    if isinstance(model, Gridded):
        return solve_cells(model, times, substeps, keep, stop)
    raise InputError(f"{type(model).__name__} belongs to no family that epijax can solve.")


def reference_solution_of_family(model: Model, times: Any, finest: bool, keep: Keep, stop: Any) -> Trajectory:
    """The reference solution of a family: NaN unless two fine runs agree. It warns of a grid that is too coarse."""
    if isinstance(model, DiscreteModel):
        return integrate_family(model, times, 1, keep, stop)
    if isinstance(model, Gridded):
        substeps, run, error = _refine_cells(model, times, keep, stop, tolerance() / 10, _MOST_CELL_SUBSTEPS)
        if np.isfinite(model.grid_tolerance):
            warn = functools.partial(_warn_of_grid, model.cells, model.grid_tolerance)
            jax.debug.callback(warn, grid_error(model, run, times, substeps, stop))
        return void_if_unsolved(dataclasses.replace(run, error=error))
    substeps = math.ceil(np.median(np.diff(times)) * (48 if finest else 4))
    coarse, run = (integrate_family(model, times, count, keep, stop) for count in (substeps, 2 * substeps))
    return void_if_unsolved(dataclasses.replace(run, error=discrepancy(run, coarse)))


def _refine_cells(
    model: Gridded, times: np.ndarray, keep: Keep, stop: Any, allowed: float, most: int
) -> tuple[Any, Trajectory, Any]:
    """Double the steps, from the fewest that keep diffusion positive, until two runs agree."""
    gain = 1.0 if structure_of(model).rough else SMOOTH_GAIN
    least = jnp.asarray(math.ceil(np.diff(times).max() - 1e-9))
    if isinstance(model, Diffused):
        exchange = jnp.max(jax.vmap(lambda t: model.at(t).fastest_exchange())(times))
        needed = jnp.ceil(jnp.nan_to_num(exchange) * np.diff(times).max() / STAGES_PER_STEP / 2)
        least = jnp.maximum(least, jnp.minimum(needed, most // 2).astype(least.dtype))
    least = unvmap_max(least)

    def solve(substeps: Any) -> Trajectory:
        return eqx.filter(solve_cells(model, times, substeps, keep, stop, differentiable=False), eqx.is_array)

    def unfinished(carry: Any) -> Any:
        return unvmap_any(carry[2] > allowed) & (2 * carry[0] <= most)

    def double(carry: Any) -> Any:
        substeps = jnp.maximum(least, 2 * carry[0])
        fine = solve(substeps)
        return substeps, fine, discrepancy(fine, carry[1]) / gain

    nothing = jax.tree.map(lambda spec: jnp.full(spec.shape, jnp.nan, spec.dtype), jax.eval_shape(solve, least))
    return jax.lax.while_loop(unfinished, double, (0 * least, nothing, jnp.asarray(np.inf, float)))


def grid_error(model: Gridded, run: Trajectory, times: np.ndarray, substeps: Any, stop: Any = None) -> Any:
    """The error that the cells cause in the totals over the grid, estimated from a run on half as many."""
    substeps = substeps if isinstance(model, Diffused) else 2 * substeps  # wider classes cut time less often
    coarse = solve_cells(model.coarser(), times, substeps, [*run.states, *run.flows], stop, differentiable=False)
    fine, coarse = (
        Trajectory(None, jax.tree.map(model.pooled, dict(own.states or own.flows)), {}) for own in (run, coarse)
    )
    return discrepancy(fine, coarse) / 3


def _warn_of_grid(cells: tuple[int, ...], allowed: float, error: Any) -> None:
    if allowed < float(error) < np.inf:
        warnings.warn(coarse_grid_message(cells, allowed, float(error)), EpijaxWarning, stacklevel=1)


@eqx.filter_jit
def _solve_cells(
    model: Gridded, times: Times, keep: Keep, substeps: int | None, traced: bool
) -> tuple[Trajectory, Any]:
    """The run with the error of its steps, and the error of its grid."""
    held, values = without_gradients(model), times.values
    count: Any = substeps
    if substeps is None:
        most = MOST_TRACED_SUBSTEPS if traced else _MOST_CELL_SUBSTEPS
        count, run, error = _refine_cells(held, values, keep, None, tolerance(), most)
        if traced:
            run = solve_cells(model, values, count, keep)
    else:
        run = solve_cells(model, values, substeps, keep)
        error = 2 * discrepancy(solve_cells(held, values, 2 * substeps, keep), without_gradients(run))
    of_grid = (
        grid_error(held, without_gradients(run), values, count) if np.isfinite(model.grid_tolerance) else jnp.zeros(())
    )
    of_grid = jnp.where(error <= tolerance(), of_grid, 0.0)
    run = judged(run, jnp.where(of_grid > model.grid_tolerance, jnp.maximum(of_grid, 2 * tolerance()), error))
    return (void_if_unsolved(run) if substeps is None else run), of_grid


_on_steps = eqx.filter_jit(lambda model, times, substeps, keep: integrate_family(model, times.values, substeps, keep))
_compared = jax.jit(lambda run, other, factor: judged(run, factor * discrepancy(run, jax.lax.stop_gradient(other))))
_voided = jax.jit(void_if_unsolved)
_exact = jax.jit(lambda run: judged(run, 0.0))


def attempt_family(model: Model, times: Times, keep: Keep = None) -> Trajectory:
    """A run with its error and status, by a pure function that can be traced, mapped and differentiated."""
    if isinstance(model, Gridded):
        return _solve_cells(model, times, keep, None, True)[0]
    if isinstance(model, DiscreteModel):
        return _exact(_on_steps(model, times, 1, keep))
    coarse, fine = (_on_steps(model, times, factor * times.substeps(), keep) for factor in (2, 4))
    return _voided(_compared(fine, coarse, 1.0))


def solve_family(model: Model, times: Times, keep: Keep = None) -> Trajectory:
    """The default run of a prepared model with known values; NaN if it misses the tolerance."""
    if isinstance(model, Gridded):
        return _solve_cells(model, times, keep, None, False)[0]
    if not isinstance(model, DelayModel):
        return attempt_family(model, times, keep)
    with jax.ensure_compile_time_eval():
        model = model.with_enough_memory()
    substeps = 2 * times.substeps()
    coarse = _on_steps(model, times, substeps, keep)
    while True:
        substeps *= 2
        fine = _on_steps(model, times, substeps, keep)
        run = _compared(fine, coarse, 1.0)
        per_unit = 2 * substeps / min(times.every, times.until)
        work = times.until * min(times.until, model.memory or np.inf) * per_unit**2
        is_finest = substeps >= FINEST_SUBSTEPS * times.substeps() or work > _MOST_MEMORY_WORK
        if is_traced(run) or is_finest or np.asarray(run.error) <= tolerance():
            return _voided(run)
        coarse = fine


def simulate_family(model: Model, times: Times, substeps: int | None, traced: bool) -> Trajectory:
    """`simulate` for a prepared family. `substeps` is None unless the user gave a step."""
    if isinstance(model, DiscreteModel):
        if substeps is not None or times.until % 1 or times.every % 1:
            raise InputError(
                "A discrete-time model moves in steps of 1, so it takes no step=, and until and every must be "
                f"whole numbers; got until={times.until:g}, every={times.every:g}."
            )
        return attempt_family(model, times)
    if isinstance(model, Gridded):
        run, of_grid = _solve_cells(model, times, None, substeps, traced)
        if not is_traced(of_grid) and float(of_grid) > model.grid_tolerance:
            raise SolveError(coarse_grid_message(model.cells, model.grid_tolerance, float(of_grid)))
        return run
    if substeps is None:
        return attempt_family(model, times) if traced else solve_family(model, times)
    if isinstance(model, DelayModel) and not traced:
        with jax.ensure_compile_time_eval():
            model = model.with_enough_memory()
    return _compared(*(_on_steps(model, times, count, None) for count in (substeps, 2 * substeps)), 4 / 3)
