"""Running a policy again with a tight adaptive solver, and looking between its output times."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from epijax.control.aftermath import rt_once_lifted
from epijax.control.course import ControlledRun, Course
from epijax.control.formulas import Formula, is_value
from epijax.control.source import Draws, count_of, rows_of
from epijax.core.families.base import DiscreteModel, Family
from epijax.core.trajectory import Status, Trajectory
from epijax.runtime.arrays import as_floats
from epijax.runtime.errors import SolveError
from epijax.runtime.kernels import Kernel
from epijax.runtime.threads import map_on_cores
from epijax.solve.accuracy import status_of
from epijax.solve.engine import Method


class Findings(NamedTuple):
    """What the tight solve gives. Every array but the run's has the draws as its first axis.

    Attributes:
        values: each formula's value.
        as_searched: the same, on only the times that the search saw.
        extremes: each formula's (lowest, highest) values with the compartments read between output times.
        rt: Rt at the end, with the controls lifted.
    """

    run: Any
    values: list[Any]
    as_searched: list[Any]
    extremes: list[tuple[Any, Any]]
    rt: Any


def fine_detail(course: Course) -> int:
    """The parts into which the audit cuts each output interval."""
    if isinstance(course.model, DiscreteModel):
        return course.detail
    return max(2 if isinstance(course.model, Family) else 8, 2 * course.detail)


def _follows_path(formula: Formula, run: ControlledRun) -> bool:
    """Whether a formula is about the compartments at every output time, so that the times between matter too."""
    along_time = formula.shape[:1] in ((len(run.t),), (len(run.t) - 1,))
    return formula.reads("states") and not formula.reads("between") and (along_time or bool(formula.maxima))


def _solve(fixed: tuple[Course, bool], values: Any, draw: Any) -> tuple[ControlledRun, Any]:
    course, stiff = fixed
    run = course.exact_run(values, draw, stiff=stiff)
    return dataclasses.replace(eqx.filter(run, eqx.is_array), status=status_of(run)), rt_once_lifted(run)


def _measure(fixed: tuple[list[Formula], list[Formula], int], run: ControlledRun) -> Any:
    formulas, searched, stride = fixed
    sparse = dataclasses.replace(
        run, between={name: path[:, stride - 1 :: stride] for name, path in run.between.items()}
    )

    def shifted(formula: Formula, between: Any) -> Any:
        states = {name: jnp.concatenate([between[name], path[-1:]]) for name, path in run.states.items()}
        return formula(dataclasses.replace(run, states=states))

    results = [formula(run) for formula in formulas]
    extremes = []
    for formula, result in zip(formulas, results, strict=True):
        seen = result[None]
        if next(iter(run.between.values())).size and _follows_path(formula, run):
            seen = jnp.concatenate([seen, jax.vmap(shifted, in_axes=(None, 1))(formula, dict(run.between))])
        extremes.append((seen.min(axis=0), seen.max(axis=0)))
    as_searched = [
        formula(sparse) if formula.reads("between") else result
        for formula, result in zip(searched, results, strict=True)
    ]
    return results, as_searched, extremes


def _plain(run: ControlledRun) -> Trajectory:
    return Trajectory(
        run.t, run.states, run.flows, status=run.status, controls=run.controls, order=run.order, axes=run.axes
    )


class Auditor:
    """The tight solve of a course, which starts compiling at once.

    `formulas` are traced for `course`, and `searched` for the same course in the coarser `search_detail`.
    """

    def __init__(
        self, course: Course, formulas: Sequence[Formula], searched: Sequence[Formula], search_detail: int, draws: Draws
    ) -> None:
        self._course = dataclasses.replace(course, method=Method())
        self._examples = (as_floats(np.zeros(course.size)), rows_of(draws, 0))
        self._solve = Kernel(_solve, (self._course, course.method.stiff), *self._examples)
        # Compiled apart, so that problems which differ only in their functions share the solve.
        arrays, self._statics = eqx.partition(course.outline(self._examples[1]), is_value)
        self._measure = Kernel(_measure, (list(formulas), list(searched), course.detail // search_detail), arrays)

    def __call__(self, values: np.ndarray, draws: Draws) -> Findings:
        """The findings on each of these draws. With draws, the run is a batch."""
        values = as_floats(values)
        if draws is None:
            found = self._examine(values, None)
            run = dataclasses.replace(found.run, model=eqx.combine(found.run.model, self._statics.model), error=np.nan)
            return jax.tree.map(lambda leaf: leaf[None], found._replace(run=None))._replace(run=run)
        rows = map_on_cores(lambda row: self._examine(values, rows_of(draws, row)), range(count_of(draws)))
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *rows)
        return stacked._replace(run=dataclasses.replace(stacked.run, t=rows[0].run.t, controls=rows[0].run.controls))

    def _examine(self, values: np.ndarray, draw: Draws) -> Findings:
        run, rt = self._solve(values, draw)
        if np.asarray(run.status) == Status.NOT_FINITE:
            run, rt = Kernel(_solve, (self._course, True), *self._examples)(values, draw)
        if np.asarray(run.status) == Status.NOT_FINITE:
            raise SolveError(
                "The model could not be solved under this policy: its solution is not finite, or the solver stalled. "
                "Look for a division by an empty compartment, or a rate that grows without bound."
            )
        results, as_searched, extremes = self._measure(dataclasses.replace(run, status=None))
        kept = run if draw is None else _plain(run)
        return jax.tree.map(np.asarray, Findings(kept, results, as_searched, extremes, rt))
