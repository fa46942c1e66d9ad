"""From a problem to a checked plan: search, audit, and search again on a finer grid if the two disagree."""

import dataclasses
import math
import warnings
from typing import Any

import jax
import numpy as np

from epijax.control.lagrangian import Point, first_settings
from epijax.control.levers import BlockLever
from epijax.control.plan import Effort, Plan
from epijax.control.problem import Problem
from epijax.control.search import TOLERANCE, Search
from epijax.control.verdict import auditor_of, concerns, disagreement, judge
from epijax.runtime.arrays import float_type
from epijax.runtime.errors import EpijaxWarning, InputError, SolveError

_MOST_DETAIL = 32
_BETWEEN_TOLERANCE = 5e-4


def solve(problem: Problem, effort: Effort, guess: Plan | None = None) -> Plan:
    """The best plan found. Nothing is warned of yet."""
    if not np.any(problem.upper > problem.lower):
        raise InputError("Every control is fixed, so there is nothing to optimise. ej.compare runs fixed scenarios.")
    problem = _first_grid(problem, guess)
    start: Any = guess and (guess.problem, guess.point)
    starts, evaluations = effort.starts, 0
    while True:
        search, auditor = Search(problem, effort.max_evaluations), auditor_of(problem)
        points = _starting_points(search, start, starts, effort.seed)
        course, error = problem.course, np.inf
        if points:
            point = search.best_of(points)
            values = values_at(problem, point.position)
            trained = auditor(values, problem.draws.training)
            if point.residual < np.inf and not (search.lagrangian.met_non_finite and point.residual > TOLERANCE):
                error = disagreement(search, point, point.reading.values, trained.as_searched)
        evaluations += search.lagrangian.evaluations
        if error > (1e-4 if float_type() == np.float64 else TOLERANCE):
            finer = dataclasses.replace(course.method, substeps=max(course.method.substeps, course.detail))
            if (method := finer.refined(error / 3)) is not None:
                problem = problem.with_course(method=method)
                start, starts = ((search.problem, point), 1) if error < 1e-2 else (start, starts)
                continue
            if not points or point.residual == np.inf:
                raise SolveError(
                    "The objective, a constraint or their gradient is not finite, however finely the model is solved. "
                    "Look for a division by 0, a logarithm or square root of 0, or the eventual size of an epidemic "
                    "that has no end."
                )
        unseen = disagreement(search, point, trained.as_searched, trained.values)
        if unseen <= _BETWEEN_TOLERANCE or course.detail >= _MOST_DETAIL:
            break
        doublings = max(1, math.ceil(math.log(min(unseen, 1.0) / _BETWEEN_TOLERANCE, 4)))  # the gap is quadratic
        problem = problem.with_course(detail=min(_MOST_DETAIL, course.detail * 2**doublings))
        start, starts = (search.problem, point), 1

    held_out = problem.draws.held_out and auditor(values, problem.draws.held_out)
    converged = point.residual <= TOLERANCE and point.violation <= TOLERANCE and error <= TOLERANCE
    verdict = judge(search, point, trained, held_out or None, optimal=converged)
    said = [*problem.source.doubts, *concerns(verdict)]
    if error > TOLERANCE:
        said.append(f"The search's solver differs from the tight one by {error:.1%}, so a better plan may exist.")
    elif not converged and not (point.stuck and any(own.violation > TOLERANCE for own in verdict.outcomes.values())):
        said.append(
            f"The search did not converge after {evaluations:,} gradients (optimality residual {point.residual:.2g}), "
            "so a better plan may exist. Raise max_evaluations=, and keep abs, where and maximum out of the functions."
        )
    if not point.spread:
        said.append("The objective was the same under every policy tried. Check that the controls can change it.")
    return Plan(problem, effort, point, values, verdict, converged, point.residual, tuple(said))


def announced(plan: Plan) -> Plan:
    """The plan, after warning the caller's caller of its concerns."""
    for concern in plan.warnings:
        warnings.warn(concern, EpijaxWarning, stacklevel=3)
    return plan


def values_at(problem: Problem, position: np.ndarray) -> np.ndarray:
    """The levers' values at a position in the unit cube."""
    return np.clip(problem.lower + position * (problem.upper - problem.lower), problem.lower, problem.upper)


def position_of(problem: Problem, values: np.ndarray) -> np.ndarray:
    """The position in the unit cube nearest to these values."""
    span = problem.upper - problem.lower
    return np.clip((values - problem.lower) / np.where(span > 0, span, 1.0), 0.0, 1.0)


def _first_grid(problem: Problem, guess: Plan | None) -> Problem:
    course = problem.course
    if guess is not None and guess.problem.course.times.every == course.times.every:
        known = guess.problem.course
        method = max(known.method, course.method, key=lambda method: (method.stiff, method.substeps))
        return dataclasses.replace(problem, course=dataclasses.replace(course, method=method, detail=known.detail))
    # A cap that binds bulges between output times. For one run, starting finer is cheaper than compiling twice.
    if problem.count == 1 and any(formula.reads("between") for formula in problem.formulas[1:]):
        return problem.with_course(detail=2)
    return problem


def _starting_points(search: Search, start: tuple[Problem, Point] | None, count: int, seed: int) -> list[Point]:
    if start is None:
        return search.starting_points(count, seed)
    earlier, point = start
    position = position_of(search.problem, carried_over(earlier, values_at(earlier, point.position), search.problem))
    shapes = [jax.tree.flatten(jax.tree.map(np.shape, own)) for own in (first_settings(search.problem)[1], point.duals)]
    resumed = search.resumed(point, position) if shapes[0] == shapes[1] else None
    if resumed is None:
        return search.starting_points(count, seed, position)
    return [resumed, *(search.starting_points(count - 1, seed) if count > 1 else [])]


def carried_over(earlier: Problem, values: np.ndarray, problem: Problem) -> np.ndarray:
    """An earlier problem's values as values for this one, matched by name and by time."""
    known = dict(
        zip([lever.name for lever in earlier.course.levers], enumerate(earlier.course.split(values)), strict=True)
    )
    later = problem.course.offset - earlier.course.offset
    parts = []
    for lever, part in zip(problem.course.levers, problem.course.split(problem.lower), strict=True):
        number, old = known.get(lever.name, (0, None))
        before = earlier.course.levers[number]
        if old is not None and type(before) is type(lever) and before.shape[1:] == lever.shape[1:]:
            if isinstance(lever, BlockLever):
                part = old - np.array([later, 0.0, 0.0])
            else:
                edges = lever.pieces(part)[0] + later
                part = old[np.searchsorted(before.pieces(old)[0][1:-1], (edges[:-1] + edges[1:]) / 2)]
        parts.append(part.ravel())
    return np.concatenate(parts)
