"""The two inner solvers, on the unit cube.

L-BFGS-B (Byrd, Lu, Nocedal and Zhu 1995) on the augmented Lagrangian makes progress from anywhere, under any number
of constraints, but crawls near the end. Sequential quadratic programming (SQP) takes the step d that solves

    minimise  f' d + d' B d / 2   subject to   g + g' d <= 0,   0 <= x + d <= 1,

with B the damped BFGS estimate of the Lagrangian's Hessian (Nocedal and Wright 2006, Numerical Optimization,
chapter 18). It finishes in a few steps, but needs a gradient for each constraint near its bound, and gives up where
the linearised constraints are infeasible.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import daqp
import numpy as np
from scipy import optimize

from epijax.control.problem.definition import Position
from epijax.control.solver.lagrangian import FIRST_CONSTRAINT, OBJECTIVE, TOTAL, residual_of

Evaluate = Callable[[np.ndarray, Sequence[int]], tuple[np.ndarray, np.ndarray]]
"""Gives the Lagrangian's outputs at a position, and the gradients of some of them."""

_MOST_ACTIVE = 400
_MOST_WASTED = 60
_NEAR = 0.05


class _CloseEnoughError(Exception):
    """Leaves SciPy's loop, which has no test for our residual."""


def limited_memory_bfgs(evaluate: Evaluate, position: Position, aim: float, most: int) -> Position:
    """The lowest point that L-BFGS-B meets before its residual is below `aim`, or `most` gradients are spent."""
    lowest = np.inf

    def value_and_gradient(trial: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal lowest, position
        outputs, (gradient,) = evaluate(trial, [TOTAL])
        value, residual = outputs[TOTAL], residual_of(gradient, trial)
        if not np.isfinite(value + residual):
            return min(lowest + 1.0, 1e30), np.zeros(len(trial))  # the line search then backs off
        if value <= lowest:
            lowest, position = value, trial.copy()
            if residual <= aim:
                raise _CloseEnoughError
        return value, gradient

    with contextlib.suppress(_CloseEnoughError):
        cube = [(0.0, 1.0)] * len(position)
        optimize.fmin_l_bfgs_b(value_and_gradient, position, bounds=cube, m=15, factr=1, pgtol=0, maxfun=most, maxls=40)
    return position


class SQPState(NamedTuple):
    """Where `sequential_quadratic` stands. `hessian` is the estimate B."""

    position: Position
    multipliers: np.ndarray
    hessian: np.ndarray | None
    converged: bool = False


def sequential_quadratic(evaluate: Evaluate, start: SQPState, aim: float, allowed: float, most: int) -> SQPState:
    """Quasi-Newton steps until the residual is below `aim` and no violation is above `allowed`.

    The merit function is the augmented Lagrangian, in position and multipliers together (Schittkowski 1983).
    """
    position, multipliers, hessian, _ = start
    outputs = evaluate(position, [])[0]
    penalty, before, estimate = 10.0, None, multipliers
    wasted = 0  # gradients spent on the latest run of short steps
    while most > 0 and wasted < _MOST_WASTED:
        excess = outputs[FIRST_CONSTRAINT:]
        rows = _working_rows(excess, multipliers + estimate)
        if len(rows) > _MOST_ACTIVE:
            break
        gradients = evaluate(position, [OBJECTIVE, *(rows + FIRST_CONSTRAINT).tolist()])[1]
        most -= len(gradients)
        if not np.isfinite(gradients.sum() + outputs.sum()):
            break
        gradient, jacobian = gradients[0], gradients[1:]
        slope = gradient + estimate[rows] @ jacobian
        pull = np.abs(gradient) + estimate[rows] @ np.abs(jacobian)
        if hessian is None:  # outcomes are roughly exponential in the levels, so curvature goes with slope
            hessian = np.diag(pull + 1e-3 * pull.max() + 1e-9)
        elif before is not None:
            hessian = _bfgs_update(hessian, position - before[0], slope - before[1])

        held = ((position <= 0) & (slope >= 0.25 * pull)) | ((position >= 1) & (slope <= -0.25 * pull)) | (pull == 0)
        program = _QuadraticProgram(hessian, gradient, jacobian, excess[rows], position)
        found = program.solve(~held) or program.solve(np.ones_like(held))
        if found is None:
            break
        step, estimate = found[0], np.zeros_like(multipliers)
        estimate[rows] = found[1]
        slope = gradient + found[1] @ jacobian
        if residual_of(slope, position) + estimate @ np.abs(excess) <= aim and excess.max(initial=0.0) <= allowed:
            return SQPState(position, estimate, hessian, True)

        change, penalty = estimate - multipliers, max(10.0, penalty / 4)
        while True:
            shifted = np.maximum(multipliers + penalty * excess, 0)
            descent = (gradient + shifted[rows] @ jacobian) @ step + (shifted - multipliers) @ change / penalty
            if descent <= -0.5 * step @ hessian @ step or penalty > 1e9:
                break
            penalty *= 4
        length, merit = 1.0, _merit(outputs, multipliers, penalty)
        while length > 1e-8:
            trial = np.clip(position + length * step, 0, 1)
            trial = np.where(np.minimum(trial, 1 - trial) < 1e-11, trial.round(), trial)
            outputs = evaluate(trial, [])[0]
            rise = _merit(outputs, multipliers + length * change, penalty) - merit
            if rise <= 1e-4 * length * descent:
                break
            least = -descent * length / (2 * (rise - descent * length))  # of the parabola through what is known
            length *= np.clip(least, 0.1, 0.5) if np.isfinite(least) else 0.1
        else:
            break
        wasted = wasted + len(gradients) if length < 0.15 else 0
        before, position, multipliers = (position, slope), trial, multipliers + length * change
        multipliers[multipliers < 1e-12] = 0.0
    return SQPState(position, multipliers, None)


def _working_rows(excess: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
    """The constraints that are in play, and the nearest few of the rest."""
    nearness = np.where(multipliers > 0, np.inf, excess)
    count = max(min(np.sum(nearness > -_NEAR), np.sum(nearness > 0) + 8), 3)
    return np.sort(np.argsort(-nearness, kind="stable")[:count])


class _QuadraticProgram(NamedTuple):
    hessian: np.ndarray
    gradient: np.ndarray
    jacobian: np.ndarray
    excess: np.ndarray
    position: Position

    def solve(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The best step in the `free` coordinates, and its multipliers; None if there is none."""
        if not free.any():
            return None
        scale, position = 1 / np.sqrt(self.hessian.diagonal()[free]), self.position[free]
        solution, _, flag, details = daqp.solve(
            np.ascontiguousarray(self.hessian[np.ix_(free, free)] * np.outer(scale, scale)),
            self.gradient[free] * scale,
            np.ascontiguousarray(self.jacobian[:, free] * scale),
            np.concatenate([(1 - position) / scale, -self.excess]),
            np.concatenate([-position / scale, np.full(len(self.excess), -1e30)]),
            primal_tol=1e-10,
        )
        if flag != 1:
            return None
        step = np.zeros(len(free))
        step[free] = solution * scale
        return step, np.maximum(details["lam"][len(scale) :], 0)


def _merit(outputs: np.ndarray, multipliers: np.ndarray, penalty: float) -> float:
    shifted = np.maximum(multipliers + penalty * outputs[FIRST_CONSTRAINT:], 0)
    return float(outputs[OBJECTIVE] + (shifted - multipliers) @ (shifted + multipliers) / (2 * penalty))


def _bfgs_update(hessian: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The BFGS update, with Powell's damping to keep it positive definite."""
    expected = hessian @ step
    bend, seen = step @ expected, step @ change
    if bend <= 1e-300:
        return hessian
    # Policies are often nearly linear problems. Shrinking the whole estimate lets the steps grow in every direction.
    shrink = np.clip(seen / bend, 0.5, 1.0)
    hessian, expected, bend = shrink * hessian, shrink * expected, shrink * bend
    if seen < 0.2 * bend:
        change = expected + 0.8 * bend / (bend - seen) * (change - expected)
    both = np.stack([change / np.sqrt(step @ change), expected / np.sqrt(bend)])
    return hessian + both.T @ (both * [[1.0], [-1.0]])
