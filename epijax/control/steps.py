"""Two ways downhill in the unit cube.

L-BFGS-B on the augmented Lagrangian makes progress from anywhere, under any number of constraints, but crawls
near the end. Sequential quadratic programming finishes in a few steps, but needs a gradient for each constraint
near its bound, and gives up where their linear models cannot be met.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import daqp
import numpy as np
from scipy import optimize

from epijax.control.lagrangian import FIRST_MISS, OBJECTIVE, TOTAL, residual_of

Evaluate = Callable[[np.ndarray, Sequence[int]], tuple[np.ndarray, np.ndarray]]
"""Gives the Lagrangian's outputs at a position, and the gradients of some of them."""

_MOST_ACTIVE = 400
_MOST_WASTED = 60
_NEAR = 0.05


class _CloseEnoughError(Exception):
    """Leaves SciPy's loop, which has no test for our residual."""


def descend(evaluate: Evaluate, position: np.ndarray, aim: float, most: int) -> np.ndarray:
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


class Iterate(NamedTuple):
    """Where `sequential_quadratic` stands. `curvature` estimates the Hessian of the Lagrangian."""

    position: np.ndarray
    multipliers: np.ndarray
    curvature: np.ndarray | None
    arrived: bool = False


def sequential_quadratic(evaluate: Evaluate, start: Iterate, aim: float, allowed: float, most: int) -> Iterate:
    """Quasi-Newton steps until the residual is below `aim` and no miss is above `allowed`.

    Steps are judged by the augmented Lagrangian, in position and multipliers together (Schittkowski 1983).
    """
    position, multipliers, curvature, _ = start
    outputs = evaluate(position, [])[0]
    penalty, before, estimate = 10.0, None, multipliers
    wasted = 0  # gradients spent on the latest run of short steps
    while most > 0 and wasted < _MOST_WASTED:
        misses = outputs[FIRST_MISS:]
        rows = _working_rows(misses, multipliers + estimate)
        if len(rows) > _MOST_ACTIVE:
            break
        gradients = evaluate(position, [OBJECTIVE, *(rows + FIRST_MISS)])[1]
        most -= len(gradients)
        if not np.isfinite(gradients.sum() + outputs.sum()):
            break
        gradient, jacobian = gradients[0], gradients[1:]
        slope = gradient + estimate[rows] @ jacobian
        pull = np.abs(gradient) + estimate[rows] @ np.abs(jacobian)
        if curvature is None:  # outcomes are roughly exponential in the levels, so curvature goes with slope
            curvature = np.diag(pull + 1e-3 * pull.max() + 1e-9)
        elif before is not None:
            curvature = _updated(curvature, position - before[0], slope - before[1])

        held = ((position <= 0) & (slope >= 0.25 * pull)) | ((position >= 1) & (slope <= -0.25 * pull)) | (pull == 0)
        found = _step(curvature, gradient, jacobian, misses[rows], position, ~held) or _step(
            curvature, gradient, jacobian, misses[rows], position, np.ones_like(held)
        )
        if found is None:
            break
        step, estimate = found[0], np.zeros_like(multipliers)
        estimate[rows] = found[1]
        slope = gradient + found[1] @ jacobian
        if residual_of(slope, position) + estimate @ np.abs(misses) <= aim and misses.max(initial=0.0) <= allowed:
            return Iterate(position, estimate, curvature, True)

        change, penalty = estimate - multipliers, max(10.0, penalty / 4)
        while True:
            pushed = np.maximum(multipliers + penalty * misses, 0)
            descent = (gradient + pushed[rows] @ jacobian) @ step + (pushed - multipliers) @ change / penalty
            if descent <= -0.5 * step @ curvature @ step or penalty > 1e9:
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
    return Iterate(position, multipliers, None)


def _working_rows(misses: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
    """The constraints that are in play, and the nearest few of the rest."""
    nearness = np.where(multipliers > 0, np.inf, misses)
    count = max(min(np.sum(nearness > -_NEAR), np.sum(nearness > 0) + 8), 3)
    return np.sort(np.argsort(-nearness, kind="stable")[:count])


def _step(
    curvature: np.ndarray,
    gradient: np.ndarray,
    jacobian: np.ndarray,
    misses: np.ndarray,
    position: np.ndarray,
    free: np.ndarray,
) -> tuple[np.ndarray, np.ndarray] | None:
    """The least of the quadratic model over the `free` coordinates, and its multipliers; None if there is none."""
    if not free.any():
        return None
    scale = 1 / np.sqrt(curvature.diagonal()[free])
    solution, _, flag, details = daqp.solve(
        np.ascontiguousarray(curvature[np.ix_(free, free)] * np.outer(scale, scale)),
        gradient[free] * scale,
        np.ascontiguousarray(jacobian[:, free] * scale),
        np.concatenate([(1 - position[free]) / scale, -misses]),
        np.concatenate([-position[free] / scale, np.full(len(misses), -1e30)]),
        primal_tol=1e-10,
    )
    if flag != 1:
        return None
    step = np.zeros(len(position))
    step[free] = solution * scale
    return step, np.maximum(details["lam"][len(scale) :], 0)


def _merit(outputs: np.ndarray, multipliers: np.ndarray, penalty: float) -> float:
    pushed = np.maximum(multipliers + penalty * outputs[FIRST_MISS:], 0)
    return float(outputs[OBJECTIVE] + (pushed - multipliers) @ (pushed + multipliers) / (2 * penalty))


def _updated(curvature: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The BFGS update, with Powell's damping to keep it positive definite."""
    expected = curvature @ step
    bend, seen = step @ expected, step @ change
    if bend <= 1e-300:
        return curvature
    # Policies are often nearly linear problems. Shrinking the whole estimate lets the steps grow in every direction.
    shrink = np.clip(seen / bend, 0.5, 1.0)
    curvature, expected, bend = shrink * curvature, shrink * expected, shrink * bend
    if seen < 0.2 * bend:
        change = expected + 0.8 * bend / (bend - seen) * (change - expected)
    both = np.stack([change / np.sqrt(step @ change), expected / np.sqrt(bend)])
    return curvature + both.T @ (both * [[1.0], [-1.0]])
