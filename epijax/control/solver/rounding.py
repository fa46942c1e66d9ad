"""Rounding a policy to a few levels: the best of several roundings, then a local search on one or two at a time.

Sum-up rounding carries each remainder forward, so that the rounded level's integral follows the exact one's
(Sager 2005, Numerical methods for mixed-integer optimal control problems).
"""

import itertools
from collections.abc import Iterator, Mapping

import numpy as np

from epijax.control.problem.constraints import TOLERANCE
from epijax.control.problem.controls import non_negative
from epijax.control.problem.definition import ControlProblem
from epijax.control.problem.dynamics import Dynamics, Policy
from epijax.control.problem.epidemic import run_count
from epijax.control.problem.events import Choices
from epijax.control.problem.parameterisation import MovableBlock
from epijax.control.problem.reference import ReferenceSolver
from epijax.control.solver.chance_constraints import calibration_outcomes, tolerance_limit
from epijax.control.solver.lagrangian import Iterate, Lagrangian
from epijax.control.solver.solve import Solution
from epijax.runtime.errors import InputError, unknown_name

_MOST_RUNS = 200_000
_MOST_TRIALS = 5000


def round_policy(problem: ControlProblem, optimum: Iterate, exact: Policy, levels: object) -> Solution:
    """The best policy near the `exact` one that takes only the `levels` of `Plan.rounded`."""
    choices, lagrangian = _choices(problem, exact, levels), Lagrangian(problem)

    def policy_of(picks: np.ndarray) -> Policy:
        return np.array([options[pick] for options, pick in zip(choices, picks, strict=True)])

    def score(picks: np.ndarray) -> tuple[float, float]:
        """Any feasible policy beats any infeasible one."""
        point, scales = optimum._replace(position=problem.position_of(policy_of(picks))), optimum.tuning.scales
        outcomes = lagrangian.evaluate(point.position, point.tuning, point.duals).outcomes
        objective, excesses = problem.objective_and_excesses(outcomes, scales)
        for number in point.tuning.margins:
            fresh = calibration_outcomes(lagrangian, point)[number + 1]
            excesses[number] = tolerance_limit(problem.inequalities[number], fresh, scales[number])
        violation = np.maximum(np.array(excesses) - TOLERANCE / 2, 0).sum()
        return (violation, objective) if np.isfinite(violation + objective) else (np.inf, np.inf)

    scored = [(score(picks), picks) for picks in _roundings(problem.dynamics, exact, choices)]
    least, best = min(scored, key=lambda pair: pair[0])
    trials = np.clip(_MOST_RUNS // (problem.count + run_count(problem.draws.calibration)), 100, _MOST_TRIALS)
    improved = True
    while improved:
        improved = False
        for move in _moves(exact, policy_of(best), choices):
            picks = best.copy()
            picks[list(move)] += list(move.values())
            if trials > 0 and all(0 <= picks[at] < len(choices[at]) for at in move):
                trials -= 1
                if (found := score(picks)) < least:
                    least, best, improved = found, picks, True
    policy, reference_solver = policy_of(best), ReferenceSolver.of(problem)
    point = optimum._replace(position=problem.position_of(policy))
    reference = reference_solver(policy, problem.draws.training)
    return Solution(
        problem, lambda: calibration_outcomes(lagrangian, point), point, policy, reference_solver, reference
    )


def _choices(problem: ControlProblem, exact: Policy, levels: object) -> list[np.ndarray]:
    """The values that each variable may take, in rising order."""
    by_name = levels if isinstance(levels, Mapping) else dict.fromkeys(problem.controls, levels)
    for name in by_name:
        if name not in problem.controls:
            raise unknown_name("control", name, problem.controls)
    choices = [np.array([value]) for value in exact]
    for control, places in problem.dynamics.split(np.arange(len(exact))):
        if control.name not in by_name:
            continue
        if isinstance(control, Choices):
            if isinstance(levels, Mapping) or all(isinstance(own, Choices) for own in problem.dynamics.controls):
                raise InputError(f"Only levels by date can be rounded; {control.name!r} has none.")
            continue
        allowed = np.unique(non_negative("levels", by_name[control.name]))
        for at in places[2:] if isinstance(control, MovableBlock) else places.ravel():
            low, high = problem.lower[at], problem.upper[at]
            if high > low:
                choices[at] = allowed[(allowed >= low - 1e-12) & (allowed <= high + 1e-12)]
            if not len(choices[at]):
                raise InputError(
                    f"levels must hold one that {control.name!r} may take, {low:g} to {high:g}; got {allowed.tolist()}."
                )
    return choices


def _roundings(dynamics: Dynamics, exact: Policy, choices: list[np.ndarray]) -> Iterator[np.ndarray]:
    """Sum-up and plain rounding, at several thresholds."""
    places = [np.atleast_1d(at) for _, at in dynamics.split(np.arange(len(exact)))]
    series = [column for at in places if at.size for column in at.reshape(len(at), -1).T]
    for threshold, carries in itertools.product((0.5, 0.25, 0.75, 0.001, 0.999), (True, False)):
        picks = np.zeros(len(exact), int)
        for column in series:
            owed = 0.0
            for at in column:
                options, wanted = choices[at], exact[at] + owed
                picks[at] = np.searchsorted(options[:-1] + threshold * np.diff(options), wanted)
                owed = (wanted - options[picks[at]]) * carries
        yield picks.copy()
    # Rounding up can delay a wave until it breaks a cap. Levels that never fall are a safe place to work down from.
    for column in series:
        highest = np.maximum.accumulate(exact[column]) - 1e-6
        picks[column] = [np.searchsorted(choices[at][:-1], level) for at, level in zip(column, highest, strict=True)]
    yield picks


def _moves(exact: Policy, rounded: Policy, choices: list[np.ndarray]) -> Iterator[dict[int, int]]:
    """Steps of one level: single ones, then one up with one down. Values that rounding moved most come first."""
    order = [int(at) for at in np.argsort(-np.abs(exact - rounded), kind="stable") if len(choices[at]) > 1]
    for at, step in itertools.product(order, (1, -1)):
        yield {at: step}
    changes = np.flatnonzero(np.diff(rounded))
    near_changes = {*changes, *(changes + 1)}
    for up, down in itertools.permutations([at for at in order if at in near_changes][:20], 2):
        yield {up: 1, down: -1}
