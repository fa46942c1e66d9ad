"""Optimising a rule, whose outcomes jump wherever it gains or loses a switch, so that gradients mislead.

A sweep over evenly spread points finds the promising regions. Differential evolution then refines its best points: each
member x of a population is challenged by

    x + F (one of the best - x) + F (one member - another),

(Zhang and Sanderson 2009, JADE: adaptive differential evolution with optional external archive, with F at random). Of
two policies the one that misses the constraints by less wins, and otherwise the better (Deb 2000, An efficient
constraint handling method for genetic algorithms). Each generation is one batch of runs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from epijax.control.problem.definition import ControlProblem, Outcomes, SolverOptions, tail_mean
from epijax.control.problem.dynamics import Draws, Dynamics, Policy
from epijax.control.problem.epidemic import run_count
from epijax.control.problem.functionals import Functional
from epijax.control.solver.chance_constraints import tolerance_limit, worst_excess
from epijax.control.solver.lagrangian import Evaluation, Iterate, neutral
from epijax.core.events.trigger import overlaps, rules_in
from epijax.runtime.arrays import Array, as_floats
from epijax.runtime.kernels import compiled
from epijax.runtime.rows import map_rows, take_rows
from epijax.solve.batches.batch import block_size

Points = Float[np.ndarray, "point open"]
"""Policies in the unit cube of the variables that are open."""

_SWEEP = (64, 2048)  # the fewest and the most points for each variable; fewer as there are more draws
_RUNS_IN_A_SWEEP = 2**16
_POPULATION = (8, 64)
_MOST_GENERATIONS = 200
_SPREAD = 1e-4  # of the objective, in the better half of a population that has converged
_SPREAD_OVER_DRAWS = 1e-2  # as a mean over draws is no surer than that
_CALIBRATED_GENERATIONS = (0, 3, 6, 10, 15)  # a margin that went on moving would keep the population from settling
_CROSSOVER = 0.9
_RUNS_IN_A_CALL = 2**13
_BLOCK = 64  # so that one generation keeps more than one core busy
_MOST_CALIBRATIONS = 16


def _outcomes(fixed: tuple[Dynamics, list[Functional]], rows: tuple[Policy, Draws]) -> list[Array]:
    dynamics, functionals = fixed

    def one(policy: Policy, draw: Draws) -> list[Array]:
        run = dynamics.trial_run(policy, draw)
        is_valid = jnp.isfinite(sum(path[-1].sum() for path in run.states.values()))
        for rule in rules_in(run.model).values():
            is_valid &= ~jnp.asarray(overlaps(rule))
        return [jnp.where(is_valid, functional(run), jnp.nan) for functional in functionals]

    return jax.vmap(one)(*rows)


def _evenly_spread(count: int, variables: int) -> Points:
    """A Kronecker sequence on the powers of the root of x^(d + 1) = x + 1. SciPy's designs are slow to import."""
    root = np.roots([1, *[0] * (variables - 1), -1, -1]).real.max()
    return np.outer(np.arange(count), root ** -np.arange(1.0, variables + 1)) % 1


class _Tried(NamedTuple):
    """Policies, with the objective of each and its excess over each bound, before any margin."""

    points: Points
    objective: Float[np.ndarray, " point"]
    excess: Float[np.ndarray, "point constraint"]

    def __add__(self, other: PyTree) -> "_Tried":
        return _Tried(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))


class Search:
    """The search on one problem and grid.

    Attributes:
        evaluations: the policies tried.
        allowed: the residual at which it has converged.
    """

    def __init__(self, problem: ControlProblem, options: SolverOptions) -> None:
        self.problem, self.evaluations = problem, 0
        self.allowed = _SPREAD if problem.count == 1 else _SPREAD_OVER_DRAWS
        self._most, self._random = options.max_evaluations, np.random.default_rng(options.seed)
        self._open = np.flatnonzero(problem.upper > problem.lower)
        self._kernel = compiled(_outcomes, (problem.dynamics, problem.functionals))
        self._block = min(block_size(problem.epidemic.example), _BLOCK if problem.count == 1 else _RUNS_IN_A_CALL)
        self._margins = np.zeros(len(problem.inequalities))
        self._scales = [own.scale(np.ones(1)) for own in problem.inequalities]

    def outcomes(self, policies: Float[Array, "point variable"], draws: Draws) -> Outcomes:
        """The objective and each constraint's values, as (policy, draw, ...)."""
        point, draw = np.divmod(np.arange(len(policies) * run_count(draws)), run_count(draws))
        rows = (as_floats(policies)[point], take_rows(draws, draw))
        found = map_rows(self._kernel, rows, self._block, parallel=True)
        return [own.reshape(len(policies), -1, *own.shape[1:]) for own in found]

    def calibration_outcomes(self, policy: Policy) -> Outcomes:
        """The outcomes on the calibration draws, if there are any."""
        draws = self.problem.draws.calibration
        return take_rows(self.outcomes(policy[None], draws), 0) if draws else []

    def policies_at(self, points: Points) -> Float[np.ndarray, "point variable"]:
        """Policies in round numbers, so that one can be written down and is not balanced on the edge of a jump.

        A range of over a factor of 30 is searched on a logarithmic scale.
        """
        low, high = (own[self._open] for own in (self.problem.lower, self.problem.upper))
        is_wide = (low > 0) & (high > 30 * low)
        with np.errstate(all="ignore"):
            values = np.where(is_wide, low * (high / low) ** points, low + points * (high - low))
        step = 10.0 ** np.floor(np.log10(np.clip(np.abs(values), 1e-9 * (high - low), (high - low) / 5) / 1e3))
        values = np.where(step < 1, np.round(values / step) / np.round(1 / step), np.round(values / step) * step)
        policies = np.tile(self.problem.lower, (len(points), 1))
        policies[:, self._open] = np.where(points <= 0, low, np.where(points >= 1, high, np.clip(values, low, high)))
        return policies

    def _point_of(self, policy: Policy) -> Points:
        low, high, values = (own[self._open] for own in (self.problem.lower, self.problem.upper, policy))
        with np.errstate(all="ignore"):
            logarithmic = np.log(values / low) / np.log(high / low)
        return np.clip(np.where((low > 0) & (high > 30 * low), logarithmic, (values - low) / (high - low)), 0, 1)[None]

    def _try(self, points: Points) -> _Tried:
        problem, size = self.problem, max(1, _RUNS_IN_A_CALL // self.problem.count)
        objectives, excesses = [], []
        for first in range(0, len(points), size):
            objective, *bounded = self.outcomes(self.policies_at(points[first : first + size]), problem.draws.training)
            if not self.evaluations + first:
                self._scales = [own.scale(values) for own, values in zip(problem.inequalities, bounded, strict=True)]
            objectives += [tail_mean(own, problem.cvar) for own in objective]
            excess = np.empty((len(objective), len(bounded)))
            for number, (inequality, values) in enumerate(zip(problem.inequalities, bounded, strict=True)):
                worst = worst_excess(inequality, np.concatenate(values), self._scales[number])
                excess[:, number] = np.quantile(worst.reshape(objective.shape), inequality.probability, axis=1)
            excesses.append(excess)
        self.evaluations += len(points)
        return _Tried(points, np.array(objectives), np.concatenate(excesses))

    def _ranked(self, tried: _Tried) -> np.ndarray:
        """The places of these policies, from the best to the worst."""
        missed = np.maximum(tried.excess + self._margins[None], 0).sum(axis=1)
        return np.lexsort((tried.objective, np.where(np.isfinite(tried.objective), missed, np.inf)))

    def _best(self, tried: _Tried, count: int = 1) -> _Tried:
        return take_rows(tried, self._ranked(tried)[:count])

    def _calibrate(self, best: _Tried, caution: float = 0.0) -> bool:
        """Set each chance constraint's margin from this policy. Returns whether it keeps them all on other draws."""
        fresh, keeps = self.calibration_outcomes(self.policies_at(best.points)[0]), True
        for number, inequality in enumerate(self.problem.inequalities):
            if inequality.is_chance:
                limit = tolerance_limit(inequality, fresh[number + 1], self._scales[number])
                self._margins[number] = limit + caution * max(limit, 0.0) - best.excess[0, number]
                keeps &= limit <= 0
        return keeps

    def _challengers(self, population: _Tried) -> Points:
        random, points = self._random, population.points
        count, size = points.shape
        leaders = self._ranked(population)[random.integers(max(2, count // 4), size=count)]
        one, another = random.permutation(count), random.permutation(count)
        moves = random.uniform(0.3, 1.0, (count, 1)) * (points[leaders] - points + points[one] - points[another])
        return np.clip(points + moves * (random.random((count, size)) < _CROSSOVER), 0.0, 1.0)

    def _spread(self, population: _Tried) -> float:
        """By what share the objective still differs within the better half; or the excess, if none is feasible."""
        better = self._best(population, len(population.points) // 2)
        missed = np.maximum(better.excess + self._margins[None], 0).sum(axis=1)
        if len(np.unique(self.policies_at(better.points), axis=0)) == 1:
            return 0.0
        if not np.isfinite(better.objective).all():
            return 1.0
        return float(np.ptp(missed) if missed[0] else np.ptp(better.objective) / (abs(better.objective[0]) or 1.0))

    def _first_points(self, guess: Policy | None, is_wide: bool, size: int) -> Points:
        variables, points = len(self._open), []
        if guess is not None:
            radii = np.geomspace(1e-3, 0.1, 2 * size - 1)[:, None]
            near = self._point_of(guess)
            points += [near, near + radii * self._random.normal(size=(len(radii), variables))]
        if is_wide:
            count = variables * np.clip(_RUNS_IN_A_SWEEP // (variables * self.problem.count), *_SWEEP)
            design = _evenly_spread(max(2, min(count, self._most // 2)), variables) + self._random.random(variables)
            points.append(1.04 * (design % 1) - 0.02)
        return np.clip(np.concatenate(points), 0.0, 1.0)  # some lie on the bounds, as optima often do

    def run(self, guess: Policy | None, *, is_wide: bool) -> Iterate | None:
        """The best policy near any `guess`, and if `is_wide` anywhere. None if no policy could be run."""
        problem = self.problem
        size = len(self._open) * int(np.clip(_RUNS_IN_A_SWEEP // 64 // problem.count, *_POPULATION))
        tried = self._try(self._first_points(guess, is_wide, size))
        if not np.isfinite(tried.objective).any():
            return None
        self._calibrate(self._best(tried))
        population = self._best(tried, size)
        for generation in range(_MOST_GENERATIONS):
            if self._spread(population) <= self.allowed or self.evaluations >= self._most:
                break
            challengers = self._try(self._challengers(population))
            tried, both = tried + challengers, population + challengers
            ranks = np.argsort(self._ranked(both)).reshape(2, -1)
            population = take_rows(both, np.arange(ranks.shape[1]) + ranks.shape[1] * (ranks[1] < ranks[0]))
            if generation in _CALIBRATED_GENERATIONS:
                self._calibrate(self._best(population))
        residual, best = self._spread(population), self._best(tried)
        for caution in range(_MOST_CALIBRATIONS):  # fall back on safer policies, until one passes
            if self._calibrate(best, 2.0**caution - 1):
                break
            best = self._best(tried)
        return self._as_iterate(best, float(np.ptp(tried.objective[np.isfinite(tried.objective)])), residual)

    def _as_iterate(self, best: _Tried, spread: float, residual: float) -> Iterate:
        """A policy in the form in which the gradient solver leaves one. It has no multipliers, so no shadow prices."""
        policy, (tuning, duals) = self.policies_at(best.points)[0], neutral(self.problem)
        objective = float(best.objective[0])
        tuning = tuning._replace(objective_scale=as_floats(abs(objective) or spread or 1.0), scales=self._scales)
        outcomes = take_rows(self.outcomes(policy[None], self.problem.draws.training), 0)
        violation = float(np.max(best.excess[0] + self._margins, initial=0.0))
        evaluation = Evaluation(outcomes, list(map(np.asarray, best.excess[0])), as_floats(0.0), duals)
        point = Iterate(self.problem.position_of(policy), tuning, duals, spread, evaluation, objective, residual)
        return point._replace(violation=violation, stalled=violation > 0, policy=policy)
