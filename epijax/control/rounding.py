"""Rounding a plan to a few policy levels."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from epijax.control.chance import assured_miss, calibration_values
from epijax.control.controls import non_negative
from epijax.control.levers import BlockLever
from epijax.control.plan import Plan
from epijax.control.search import TOLERANCE, Search
from epijax.control.solving import position_of
from epijax.control.source import count_of
from epijax.control.verdict import auditor_of, concerns, judge
from epijax.runtime.errors import InputError, unknown_name

_MOST_RUNS = 200_000
_MOST_TRIALS = 5000


def round_plan(plan: Plan, levels: Any) -> Plan:
    """`Plan.rounded`: the best of several ways to round, then improved by moving one or two levels at a time."""
    problem = plan.problem
    choices = _choices(plan, levels)
    search = Search(problem, 1)

    def values_of(picks: np.ndarray) -> np.ndarray:
        return np.array([options[pick] for options, pick in zip(choices, picks, strict=True)])

    def score(picks: np.ndarray) -> tuple[float, float]:
        """Any plan that keeps the constraints beats any that does not."""
        point = dataclasses.replace(plan.point, position=position_of(problem, values_of(picks)))
        values = search.lagrangian.read(point.position, point.dials, point.duals).values
        objective, misses = search.judge(values, point.dials)
        for number, term in enumerate(search.terms):
            if term.probability is not None:
                elsewhere = calibration_values(search.lagrangian, point)[number + 1]
                misses[number] = assured_miss(term, elsewhere, point.dials.scales[number])
        missed = np.maximum(np.array(misses) - TOLERANCE / 2, 0).sum()
        return (missed, objective) if np.isfinite(missed + objective) else (np.inf, np.inf)

    scored = [(score(picks), picks) for picks in _roundings(plan, choices)]
    least, best = min(scored, key=lambda pair: pair[0])
    trials = np.clip(_MOST_RUNS // (problem.count + count_of(problem.draws.calibration)), 100, _MOST_TRIALS)
    improved = True
    while improved:
        improved = False
        for move in _moves(plan.values, values_of(best), choices):
            picks = best.copy()
            picks[list(move)] += list(move.values())
            if trials > 0 and all(0 <= picks[at] < len(choices[at]) for at in move):
                trials -= 1
                if (found := score(picks)) < least:
                    least, best, improved = found, picks, True

    values = values_of(best)
    point = dataclasses.replace(plan.point, position=position_of(problem, values))
    auditor = auditor_of(problem)
    held_out = None if problem.draws.held_out is None else auditor(values, problem.draws.held_out)
    verdict = judge(search, point, auditor(values, problem.draws.training), held_out, optimal=False)
    loss = verdict.objective - plan.objective
    said = (*problem.source.doubts, *concerns(verdict))
    if not plan.converged:
        said += ("The plan that was rounded had not converged.",)
    return Plan(problem, plan.effort, point, values, verdict, plan.converged, np.nan, said, loss)


def _choices(plan: Plan, levels: Any) -> list[np.ndarray]:
    """The values that each of the levers' values may take, in rising order."""
    problem, course = plan.problem, plan.problem.course
    by_name = levels if isinstance(levels, Mapping) else dict.fromkeys(problem.controls, levels)
    for name in by_name:
        if name not in problem.controls:
            raise unknown_name("control", name, problem.controls)
    choices = [np.array([value]) for value in plan.values]
    for lever, places in zip(course.levers, course.split(np.arange(course.size)), strict=True):
        if lever.name not in by_name:
            continue
        allowed = np.unique(non_negative("levels", by_name[lever.name]))
        for at in places[2:] if isinstance(lever, BlockLever) else places.ravel():
            low, high = problem.lower[at], problem.upper[at]
            if high > low:
                choices[at] = allowed[(allowed >= low - 1e-12) & (allowed <= high + 1e-12)]
            if not len(choices[at]):
                raise InputError(
                    f"levels must hold one that {lever.name!r} may take, {low:g} to {high:g}; got {allowed.tolist()}."
                )
    return choices


def _roundings(plan: Plan, choices: list[np.ndarray]) -> Iterator[np.ndarray]:
    """Rounding at several thresholds, each with and without carrying the remainder forward (Sager 2005)."""
    course = plan.problem.course
    series = [column for places in course.split(np.arange(course.size)) for column in places.reshape(len(places), -1).T]
    for threshold, carries in itertools.product((0.5, 0.25, 0.75, 0.001, 0.999), (True, False)):
        picks = np.zeros(course.size, int)
        for column in series:
            owed = 0.0
            for at in column:
                options, wanted = choices[at], plan.values[at] + owed
                picks[at] = np.searchsorted(options[:-1] + threshold * np.diff(options), wanted)
                owed = (wanted - options[picks[at]]) * carries
        yield picks.copy()
    # Rounding up can delay a wave until it breaks a cap. Levels that never fall are a safe place to work down from.
    for column in series:
        highest = np.maximum.accumulate(plan.values[column]) - 1e-6
        picks[column] = [np.searchsorted(choices[at][:-1], level) for at, level in zip(column, highest, strict=True)]
    yield picks


def _moves(exact: np.ndarray, rounded: np.ndarray, choices: list[np.ndarray]) -> Iterator[dict[int, int]]:
    """Steps of one level: single ones, then one up with one down. Values that rounding moved most come first."""
    order = [int(at) for at in np.argsort(-np.abs(exact - rounded), kind="stable") if len(choices[at]) > 1]
    for at, step in itertools.product(order, (1, -1)):
        yield {at: step}
    changes = np.flatnonzero(np.diff(rounded))
    near_changes = {*changes, *(changes + 1)}
    for up, down in itertools.permutations([at for at in order if at in near_changes][:20], 2):
        yield {up: 1, down: -1}
