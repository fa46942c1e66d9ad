"""The search for one problem's optimum: starts, rounds of steps, and the updates between them."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

from epijax.control.chance import calibrated
from epijax.control.lagrangian import TOTAL, Dials, Lagrangian, Point, first_settings, residual_of
from epijax.control.problem import Problem, tail_mean
from epijax.control.starts import candidates, most_promising
from epijax.control.steps import Evaluate, Iterate, descend, sequential_quadratic
from epijax.runtime.arrays import as_floats, float_type
from epijax.runtime.threads import map_on_cores

TOLERANCE = 1e-3
"""A plan is feasible if it misses no bound by more than this fraction, and converged if its residual is below it."""

_RESIDUAL, _VIOLATION = 3e-4, 2e-5  # what the search aims for
_ROUGH = 1e-2  # how far each start is taken before the best is chosen
_FIRST_PENALTY, _MOST_PENALTY = 2.0, 1e7
_FIRST_SHARPNESS, _MOST_SHARPNESS = 10.0, 1e4
_MOST_ROUNDS = 60
_MOST_DENSE = 2000  # values; beyond it a dense Hessian costs more than it saves


_thread_pools = functools.cache(ThreadpoolController)


class Search:
    """One problem's compiled Lagrangian, and the loops around it."""

    def __init__(self, problem: Problem, most_evaluations: int) -> None:
        self.problem = problem
        self.terms = problem.traced[1]
        self.most_evaluations = most_evaluations
        self.lagrangian = Lagrangian(problem)

    def judge(self, values: list[np.ndarray], dials: Dials) -> tuple[float, list[float]]:
        """The objective and each constraint's worst miss, from the formulas' values on each draw."""
        misses = []
        for term, own, scale in zip(self.terms, values[1:], dials.scales, strict=True):
            worst = term.excess(own, scale).reshape(len(own), -1).max(axis=1)
            misses.append(worst.max() if term.probability is None else np.quantile(worst, term.probability))
        return tail_mean(values[0], self.problem.cvar), misses

    def starting_points(self, count: int, seed: int, guess: np.ndarray | None = None) -> list[Point]:
        """The most promising of some candidates, after any `guess`, with scales taken from them all."""
        dials, duals = first_settings(self.problem)
        positions = candidates(self.problem.course, count, seed)
        positions = positions if guess is None else np.vstack([guess, positions])
        readings = [self.lagrangian.read(position, dials, duals) for position in positions]
        by_term = list(zip(*(reading.values for reading in readings), strict=True))[1:]
        scales = [term.scale(np.array(own)) for term, own in zip(self.terms, by_term, strict=True)]
        dials = dials._replace(scales=scales, penalty=as_floats(_FIRST_PENALTY), sharpness=as_floats(_FIRST_SHARPNESS))
        with np.errstate(all="ignore"):
            judged = [self.judge(reading.values, dials) for reading in readings]
        objectives = np.array([objective for objective, _ in judged])
        misses = np.array([np.arcsinh(np.maximum(own, 0)).sum() for _, own in judged])
        finite = np.isfinite(objectives + misses)
        if not finite.any():
            return []
        spread = float(np.ptp(objectives[finite]))
        scores = np.where(finite, (objectives - objectives[finite].min()) / (spread or 1.0) + misses, np.inf)
        if guess is not None and finite[0]:
            scores[0] = -1.0
        size = abs(objectives[np.argmin(scores)])
        dials = dials._replace(objective_scale=as_floats(max(min(size, spread), 1e-6 * size) or spread or 1.0))
        points = []
        for position in most_promising(positions, scores, count, self.problem.upper > self.problem.lower):
            at = int(np.flatnonzero((positions == position).all(axis=1))[0])
            sized = [
                [(weights, new[1]) for (weights, _), new in zip(old, found, strict=True)]
                for old, found in zip(duals.maxima, readings[at].duals.maxima, strict=True)
            ]
            points.append(
                calibrated(self.lagrangian, Point(position, dials, duals._replace(maxima=sized), spread, readings[at]))
            )
        return points

    def resumed(self, earlier: Point, position: np.ndarray) -> Point | None:
        """A start that keeps a like problem's duals and scales; None if they do not suit this one."""
        values = self.lagrangian.read(
            position, earlier.dials._replace(scales=first_settings(self.problem)[0].scales), earlier.duals
        ).values
        objective = tail_mean(values[0], self.problem.cvar)
        alike = abs(objective - earlier.objective) <= 0.5 * abs(earlier.objective)
        if not alike or earlier.violation > TOLERANCE or not all(np.isfinite(own).all() for own in values):
            return None
        dials = earlier.dials._replace(
            scales=[term.scale(old) for term, old in zip(self.terms, earlier.dials.scales, strict=True)],
            penalty=as_floats(min(earlier.dials.penalty, 16 * _FIRST_PENALTY)),
            sharpness=as_floats(min(earlier.dials.sharpness, 9 * _FIRST_SHARPNESS)),
        )
        return Point(position, dials, earlier.duals, earlier.spread, rounds=3, curvature=earlier.curvature)

    def best_of(self, points: list[Point]) -> Point:
        """Take each start part of the way, then the best to the end; the next best too if that one is infeasible."""
        # L-BFGS-B's matrices are tiny. BLAS threads that spin beside them make a search ten times slower.
        with _thread_pools().limit(limits=1, user_api="blas"):
            return self._best_of(points)

    def _best_of(self, points: list[Point]) -> Point:
        if len(points) > 1:
            heavy = self.problem.count * np.prod(self.problem.source.example.shape) > 8
            points = list((map_on_cores if heavy else map)(lambda point: self.solve(point, rough=True), points))
            points.sort(key=_rank)
        best = self.solve(points[0])
        for point in points[1:]:
            if best.violation > TOLERANCE and not point.stuck:
                best = min(best, self.solve(point), key=lambda found: max(found.violation, TOLERANCE))
        return best

    def solve(self, point: Point, *, rough: bool = False) -> Point:
        """Take rounds of steps, and between them update the duals, the scales and the margins."""
        wanted, allowed = (_ROUGH, _ROUGH) if rough else _goals()
        stalls = idle = 0
        wait, pause = int(not point.rounds), 1  # rounds until quadratic steps are tried, and after they next fail
        budget = min(
            self.most_evaluations, (400 if self.problem.count == 1 else 40) if rough else self.most_evaluations
        )
        for _ in range(_MOST_ROUNDS * (not point.stuck)):
            last, (evaluate, spent) = point, self._evaluator(point)
            if wait <= 0 and len(point.position) <= _MOST_DENSE:
                point, arrived = self._quadratic_round(
                    point,
                    evaluate,
                    max(wanted / 2, point.unsettled / 10),
                    max(allowed / 2, point.unsettled / 10),
                    budget // 2,
                )
                wait, pause = (0, pause) if arrived else (pause, 2)
            else:
                aim, arrived, wait = max(wanted / 2, min(3e-2, point.violation, point.residual / 3)), None, wait - 1
                position = descend(evaluate, point.position, aim, np.clip(budget, 1, 40 * (1 + point.rounds)))
                point = self.assess(dataclasses.replace(point, position=position))
            budget -= sum(spent)
            if arrived is False and (budget > 0 or point.residual == np.inf):
                continue
            if not np.isfinite(point.residual + point.violation):
                return last
            if (point.residual <= wanted and point.violation <= allowed) or budget <= 0:
                break
            # Far from stationary yet nearly feasible, the penalty is what holds the steps back.
            stiff = not arrived and point.rounds < 20 and point.violation < min(0.1, point.residual / 10)
            slow = not (arrived or stiff) and point.violation > max(allowed, 0.6 * last.violation)
            barely = point.violation > max(TOLERANCE, 0.97 * last.violation)
            stalls = stalls + 1 if barely and point.dials.penalty >= 1e3 else 0
            idle = idle + 1 if not (slow or stiff) and point.residual > 0.9 * last.residual else 0
            if stalls >= 3 or idle >= 5:
                return dataclasses.replace(point, stuck=stalls >= 3)
            point = self._retuned(point, 4.0 if slow else 0.5 if stiff else 1.0, wanted)
        return point

    def assess(self, point: Point, penalty: float | None = None) -> Point:
        """The point after one more round: its objective, violation and residual filled in, and its duals updated."""
        dials = point.dials if penalty is None else point.dials._replace(penalty=as_floats(penalty))
        _, (gradient,), reading = self.lagrangian(point.position, dials, point.duals, [TOTAL])
        reading = jax.tree.map(np.asarray, reading)
        pairs = list(zip(reading.duals.multipliers, reading.excesses, strict=True))
        slack = sum(abs(np.sum(multipliers * excess)) for multipliers, excess in pairs)
        point = dataclasses.replace(
            point,
            duals=reading.duals,
            reading=reading,
            objective=tail_mean(reading.values[0], self.problem.cvar),
            residual=float(residual_of(gradient, point.position) + slack + reading.softness),
            violation=float(np.max([0.0, *(excess.max() for _, excess in pairs)])),
            rounds=point.rounds + 1,
        )
        return self._rescaled(calibrated(self.lagrangian, point))

    def _evaluator(self, point: Point) -> tuple[Evaluate, list[int]]:
        """The Lagrangian under this point's dials and duals, and a record of the gradients asked of it."""
        spent: list[int] = []

        def evaluate(position: np.ndarray, rows: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
            spent.append(len(rows))
            return self.lagrangian(position, point.dials, point.duals, rows)[:2]

        return evaluate, spent

    def _quadratic_round(
        self, point: Point, evaluate: Evaluate, aim: float, allowed: float, most: int
    ) -> tuple[Point, bool]:
        """The point that quadratic steps lead to, and whether they arrived. If not, they are undone."""
        shaped = point.duals.multipliers
        flat = np.concatenate([np.empty(0), *(own.ravel() for own in shaped)])
        found = sequential_quadratic(evaluate, Iterate(point.position, flat, point.curvature), aim, allowed, most)
        if not found.arrived:
            return dataclasses.replace(point, curvature=None), False
        point = dataclasses.replace(point, position=found.position, curvature=found.curvature)
        parts = np.split(found.multipliers, np.cumsum([own.size for own in shaped], dtype=int))
        multipliers = [as_floats(part.reshape(own.shape)) for part, own in zip(parts, shaped, strict=False)]
        point = dataclasses.replace(point, duals=point.duals._replace(multipliers=multipliers))
        return self.assess(point, 1e-9), True  # with next to no penalty, the multipliers stay

    def _retuned(self, point: Point, growth: float, wanted: float) -> Point:
        dials = point.dials
        if point.reading.softness > max(wanted / 4, point.unsettled / 10):
            dials = dials._replace(sharpness=as_floats(min(3 * dials.sharpness, _MOST_SHARPNESS)))
        penalty = np.clip(growth * dials.penalty, _FIRST_PENALTY, _MOST_PENALTY)
        return dataclasses.replace(point, dials=dials._replace(penalty=as_floats(penalty)))

    def _rescaled(self, point: Point) -> Point:
        """Follow the objective down, as an epidemic brought under control takes it down by orders of magnitude."""
        scale, size = float(point.dials.objective_scale), min(abs(point.objective), point.spread)
        if (point.violation > 0.1 and size < scale) or size <= 1e-12 * point.spread or 0.7 < size / scale < 3:
            return point
        ratio = np.clip(scale / size, 0.01, 100.0)
        return dataclasses.replace(
            point,
            dials=point.dials._replace(objective_scale=as_floats(scale / ratio)),
            duals=point.duals._replace(multipliers=[as_floats(own * ratio) for own in point.duals.multipliers]),
            residual=point.residual * ratio,
            curvature=None if point.curvature is None else point.curvature * ratio,
        )


def _goals() -> tuple[float, float]:
    return (_RESIDUAL, _VIOLATION) if float_type() == np.float64 else (TOLERANCE, TOLERANCE / 2)


def _rank(point: Point) -> tuple[float, float]:
    """Feasible points first, by the objective that they should have once their bounds are met exactly."""
    if point.violation > 10 * _ROUGH:
        return point.violation, 0.0
    pairs = zip(point.duals.multipliers, point.reading.excesses, strict=True)
    return 0.0, point.objective + point.dials.objective_scale * sum(np.sum(own * excess) for own, excess in pairs)
