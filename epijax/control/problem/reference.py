"""The reference solution: a policy run again by a tight adaptive solver, and read between its output times too.

The solver refines its grid against it, and every number that a plan or a scenario reports comes from it.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from epijax.analysis.reproduction import effective_reproduction_number, reports_reproduction_number
from epijax.control.problem.definition import ControlProblem, Outcomes
from epijax.control.problem.dynamics import ControlledRun, Draws, Dynamics, Policy, end_of, on_coarser_grid
from epijax.control.problem.epidemic import run_count
from epijax.control.problem.events import AddedRule
from epijax.control.problem.functionals import Functional
from epijax.core.trajectory import Status, Trajectory
from epijax.runtime.arrays import Array, as_floats
from epijax.runtime.errors import SolveError
from epijax.runtime.kernels import Kernel
from epijax.runtime.rows import take_rows
from epijax.runtime.threads import map_on_cores
from epijax.runtime.trees import changed, has_shape
from epijax.solve.accuracy import status_of
from epijax.solve.engine import Method
from epijax.solve.events.accuracy import raise_if_stopped, with_short_lists


class ReferenceSolution(NamedTuple):
    """A run, or with draws a batch of them, and what is read from it.

    Attributes:
        on_solver_grid: the outcomes on only the times that the solver saw.
        extremes: each functional's (lowest, highest) values with the compartments read between output times.
        rt: Rt at the end, with the controls lifted; NaN if the model has none.
    """

    run: Trajectory
    outcomes: Outcomes
    on_solver_grid: Outcomes
    extremes: list[tuple[np.ndarray, np.ndarray]]
    rt: Float[np.ndarray, " draw"]


def _solve(fixed: tuple[Dynamics, bool], policy: Policy, draw: Draws) -> tuple[ControlledRun, Array]:
    dynamics, stiff = fixed
    run = dynamics.reference_run(policy, draw, stiff=stiff)
    rt = effective_reproduction_number(run.model, *end_of(run)) if reports_reproduction_number(run.model) else jnp.nan
    return eqx.filter(run, eqx.is_array), jnp.asarray(rt, float)


def _on_host(run: ControlledRun) -> ControlledRun:
    """The run in NumPy, with its status, which would take longer to compile than to work out here."""
    run = jax.tree.map(np.array, run)
    with np.errstate(all="ignore"):
        return changed(run, status=np.asarray(status_of(run)))


def _follows_path(functional: Functional, run: ControlledRun) -> bool:
    """Whether it is about the compartments at every output time, so that the times between matter too."""
    along_time = functional.shape[:1] in ((len(run.t),), (len(run.t) - 1,))
    return functional.reads("states") and not functional.reads("between") and (along_time or bool(functional.maxima))


def _measure(fixed: tuple[list[Functional], list[Functional], int], run: ControlledRun) -> list[tuple[Array, ...]]:
    """For each functional: its value, its value on the solver's grid, and its lowest and highest."""
    functionals, coarse, stride = fixed

    def shifted(functional: Functional, between: Mapping[str, Array]) -> Array:
        states = {name: jnp.concatenate([between[name], path[-1:]]) for name, path in run.states.items()}
        return functional(dataclasses.replace(run, states=states))

    def measure(functional: Functional, solvers: Functional) -> tuple[Array, ...]:
        value = functional(run)
        seen = value[None]
        if next(iter(run.between.values())).size and _follows_path(functional, run):
            seen = jnp.concatenate([seen, jax.vmap(shifted, in_axes=(None, 1))(functional, dict(run.between))])
        on_grid = solvers(on_coarser_grid(run, stride)) if solvers.reads("between") else value
        return value, on_grid, seen.min(axis=0), seen.max(axis=0)

    return list(map(measure, functionals, coarse))


class ReferenceSolver:
    """The reference solution of a problem, which starts compiling at once.

    `functionals` are traced for the problem, and `coarse` are the same for every `stride`-th of its subdivisions.
    """

    def __init__(
        self, problem: ControlProblem, functionals: list[Functional], coarse: list[Functional], stride: int = 1
    ) -> None:
        self._dynamics = dataclasses.replace(problem.dynamics, method=Method())
        self._examples = (as_floats(problem.lower), take_rows(problem.draws.training, (0, ...)))
        is_brief = problem.draws.training is None and 1 < math.prod(problem.epidemic.example.shape) <= 64
        self._solve = Kernel(_solve, (self._dynamics, problem.dynamics.method.stiff), *self._examples, brief=is_brief)
        # Compiled apart, so that problems which differ only in their functions share the solve.
        arrays, self._statics = eqx.partition(problem.abstract_run, has_shape)
        self._measure = Kernel(_measure, (functionals, coarse, stride), arrays, brief=True)

    @classmethod
    def of(cls, problem: ControlProblem) -> "ReferenceSolver":
        """For the problem's own objective and constraints, on finer subdivisions than it has."""
        fine = problem.for_reference
        stride = fine.dynamics.subdivisions // problem.dynamics.subdivisions
        return cls(fine, fine.functionals, problem.functionals, stride)

    def __call__(self, policy: Policy, draws: Draws) -> ReferenceSolution:
        """The solution on each of these draws."""
        policy = as_floats(policy)
        if draws:
            solved = map_on_cores(lambda row: self._one(policy, take_rows(draws, (row, ...))), range(run_count(draws)))
            run, measured, rt = jax.tree.map(lambda *leaves: np.stack(leaves), *solved)
            ruled = {own.name for own in self._dynamics.controls if isinstance(own, AddedRule)}
            controls = {name: own if name in ruled else own[0, ...] for name, own in run.controls.items()}
            run = changed(run, t=run.t[0], controls=controls)
        else:
            run, *found = self._one(policy, None)
            measured, rt = jax.tree.map(lambda values: np.array(values)[None], found)
            run = changed(run, model=eqx.combine(run.model, self._statics.model), error=np.nan)
        outcomes, on_grid, lowest, highest = map(list, zip(*measured, strict=True))
        return ReferenceSolution(with_short_lists(run), outcomes, on_grid, list(zip(lowest, highest, strict=True)), rt)

    def _one(self, policy: Policy, draw: Draws) -> PyTree:
        solved, rt = self._solve(policy, draw)
        if (run := _on_host(solved)).status == Status.NOT_FINITE:
            solved, rt = Kernel(_solve, (self._dynamics, True), *self._examples)(policy, draw)
            run = _on_host(solved)
        if run.status == Status.NOT_FINITE:
            raise SolveError(
                "The model could not be solved under this policy: its solution is not finite, or the solver stalled. "
                "Look for a division by an empty compartment, or a rate that grows without bound."
            )
        raise_if_stopped(run)
        for name, own in run.switches.items():
            if np.max(own.count) > own.times.shape[-1]:
                raise SolveError(
                    f"The trigger {name!r} switches {np.max(own.count):,.0f} times, more than the "
                    f"{own.times.shape[-1]} that a plan can list. Widen its gap, or give it hold=."
                )
        measured = self._measure(changed(solved, status=None))
        if draw is not None:  # a batch keeps no model
            rest = (run.status, run.controls, run.order, run.axes, run.switches)
            return Trajectory(run.t, run.states, run.flows, np.nan, *rest), measured, rt
        return run, measured, rt
