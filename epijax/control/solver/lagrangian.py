"""The solver's one compiled function: the augmented Lagrangian, its parts, and their gradients.

For an objective f, constraints g <= 0, multipliers y and a penalty r,

    L(x) = f(x) + sum(max(0, y + r g(x))^2 - y^2) / (2 r),

and the next multipliers are max(0, y + r g(x)) (Rockafellar 1973, The multiplier method of Hestenes and Powell
applied to convex programming). x is scaled to the unit cube, the objective by its own size and each constraint by
its bound, so the size of the population plays no part.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from epijax.control.problem.constraints import Inequality
from epijax.control.problem.definition import ControlProblem, Outcomes, Position
from epijax.control.problem.dynamics import ControlledRun, Draws, Dynamics
from epijax.control.problem.functionals import Functional
from epijax.control.solver.smoothing import soft_maximum, soft_quantile
from epijax.runtime.arrays import Array, as_floats
from epijax.runtime.kernels import Kernel

TOTAL, OBJECTIVE, FIRST_CONSTRAINT = 0, 1, 2
FIRST_PENALTY, FIRST_SHARPNESS = 2.0, 10.0
_MOST_ROWS = 32

Maxima = Sequence[tuple[Array, Array]]
"""For each `max` in a functional, its weights and its size."""


class Duals(NamedTuple):
    """The dual variables, which the method of multipliers updates after each round.

    Attributes:
        multipliers: for each constraint, one for each of its values.
        maxima: for each functional.
        worst: by the number of a chance constraint, the weights in the maximum over its values.
        tail: the draws' weights in a CVaR.
    """

    multipliers: Sequence[Array]
    maxima: Sequence[Maxima]
    worst: Mapping[int, Array]
    tail: Array | None


class Tuning(NamedTuple):
    """What is held fixed in one round. A chance constraint has a margin, and a width to smooth its quantile."""

    objective_scale: Array
    penalty: Array
    sharpness: Array
    scales: list[Array]
    margins: dict[int, Array]
    widths: dict[int, Array]


class Evaluation(NamedTuple):
    """What the compiled function gives besides the Lagrangian and its gradients.

    Attributes:
        outcomes: with no smoothing.
        excesses: each constraint's, as its multipliers are shaped, with no smoothing of maxima.
        smoothing_error: the fraction of the objective that the smoothing of maxima still accounts for.
        duals: the next round's.
    """

    outcomes: Outcomes
    excesses: list[Array]
    smoothing_error: Array
    duals: Duals


class Iterate(NamedTuple):
    """Where the solver stands.

    Attributes:
        spread: the range of the objective over the candidate starts.
        residual: the fraction of the objective that, to first order, could still be gained.
        violation: the worst excess over any bound, as a fraction of it.
        stalled: the penalty has grown without bringing the violation down.
        unsettled: the last move of a chance constraint's margin. There is no use in solving much closer than that.
        last_moves: for each chance constraint, the last gap in its margin, and the move made to close it.
        hessian: the quasi-Newton estimate.
        policy: from a search, the policy at `position` in its round numbers.
    """

    position: Position
    tuning: Tuning
    duals: Duals
    spread: float
    evaluation: Evaluation
    objective: float = np.inf
    residual: float = np.inf
    violation: float = np.inf
    rounds: int = 0
    stalled: bool = False
    unsettled: float = 0.0
    last_moves: Mapping[int, tuple[float, float]] = {}
    hessian: np.ndarray | None = None
    policy: np.ndarray | None = None


def residual_of(gradient: Float[np.ndarray, " variable"], position: Position) -> float:
    """What a linear model says is still to be gained within the unit cube: the Frank-Wolfe gap."""
    return float(gradient @ (position - (gradient < 0)))


class _Fixed(NamedTuple):
    dynamics: Dynamics
    objective: Functional
    inequalities: tuple[Inequality, ...]
    lower: Array
    span: Array
    tail_cap: Array


def _measure(functional: Functional, run: ControlledRun, last: Maxima, sharpness: Array) -> tuple[Array, Array, Maxima]:
    """A functional's smoothed value, its true value, and its next weights."""
    updated = list(last)

    def maximum(number: int, values: Array) -> Array:
        weights, size = last[number]
        soft, weights = soft_maximum(values / size, weights, sharpness)
        largest = jnp.abs(values.max(axis=-1, keepdims=True))
        largest = jnp.maximum(largest, 1e-3 * jnp.abs(values).max(axis=-1, keepdims=True))
        updated[number] = (weights, jnp.where(largest > 0, largest, size))
        return soft * size[..., 0]

    soft = functional(run, maximum)
    return soft, functional(run) if last else soft, updated


def _lagrangian(position: Array, fixed: _Fixed, tuning: Tuning, duals: Duals, draws: Draws) -> tuple[Array, Evaluation]:
    functionals = [fixed.objective, *(inequality.functional for inequality in fixed.inequalities)]

    def on_draw(draw: Draws, maxima: Sequence[Maxima]) -> list[tuple[Array, Array, Maxima]]:
        run = fixed.dynamics.run(fixed.lower + position * fixed.span, draw)
        return [_measure(own, run, last, tuning.sharpness) for own, last in zip(functionals, maxima, strict=True)]

    if draws is None:
        measured = jax.tree.map(lambda x: x[None], on_draw(None, jax.tree.map(lambda x: x[0], duals.maxima)))
    else:
        measured = jax.vmap(on_draw)(draws, duals.maxima)
    soft, true, maxima = (list(column) for column in zip(*measured, strict=True))

    costs, true_costs, tail = soft[0] / tuning.objective_scale, true[0] / tuning.objective_scale, None
    if duals.tail is None:
        total, error = costs.mean(), jnp.abs(true_costs - costs).mean()
    else:
        total, tail = soft_maximum(costs, duals.tail, tuning.sharpness * fixed.tail_cap, fixed.tail_cap)
        shares = jnp.clip(1 - fixed.tail_cap * np.arange(len(costs)), 0, fixed.tail_cap)
        error = jnp.abs(jnp.sort(jax.lax.stop_gradient(true_costs), descending=True) @ shares - total)

    objective, parts, multipliers, excesses, worst = total, [], [], [], {}
    for number, (inequality, last) in enumerate(zip(fixed.inequalities, duals.multipliers, strict=True)):
        excess, true_excess = (inequality.compressed(own[number + 1], tuning.scales[number]) for own in (soft, true))
        if inequality.is_chance:
            excess, worst[number] = soft_maximum(excess.reshape(len(excess), -1), duals.worst[number], tuning.sharpness)
            both = jnp.stack([excess, true_excess.reshape(len(excess), -1).max(axis=1)])
            quantiles = jax.vmap(soft_quantile, (0, None, None))(both, inequality.probability, tuning.widths[number])
            excess, true_excess = (quantile + tuning.margins[number] for quantile in quantiles)
        elif not inequality.varies:
            excess, true_excess = excess[:1], true_excess[:1]
        updated = jax.nn.relu(last + tuning.penalty * excess)
        total += ((updated - last) * (updated + last)).sum() / (2 * tuning.penalty)
        error += ((1 + updated) * (true_excess > 0) * jnp.abs(true_excess - excess)).sum()
        parts.append(excess.ravel())
        multipliers.append(updated)
        excesses.append(true_excess)
    outputs = jnp.concatenate([jnp.stack([total, objective]), *parts])
    return outputs, Evaluation(true, excesses, error, Duals(multipliers, maxima, worst, tail))


def _with_gradients(
    fixed: _Fixed, position: Array, rows: Int[Array, " row"], tuning: Tuning, duals: Duals, draws: Draws
) -> tuple[Array, Evaluation]:
    """The outputs, and the gradients of those in `rows` up to the first -1: one pass forward, and one back for each."""
    outputs, pull_back, found = jax.vjp(lambda at: _lagrangian(at, fixed, tuning, duals, draws), position, has_aux=True)

    def add_row(number: Array, gradients: jax.Array) -> jax.Array:
        return gradients.at[number].set(pull_back((np.arange(len(outputs)) == rows[number]).astype(outputs.dtype))[0])

    gradients = jax.lax.fori_loop(0, (rows >= 0).sum(), add_row, jnp.zeros((len(rows), len(position))))
    return jnp.concatenate([outputs, gradients.ravel()]), found


def neutral(problem: ControlProblem) -> tuple[Tuning, Duals]:
    """A tuning at 1 and duals at 0."""
    count, multipliers, worst = problem.count, [], {}
    for number, inequality in enumerate(problem.inequalities):
        shape = () if inequality.is_chance else (count if inequality.varies else 1, *inequality.bound.shape)
        multipliers.append(np.zeros(shape))
        if inequality.is_chance:
            worst[number] = np.zeros((count, inequality.bound.size))
    maxima = [
        [(np.zeros((count, *shape)), np.ones((count, *shape[:-1], 1))) for shape in functional.maxima]
        for functional in problem.functionals
    ]
    duals = Duals(multipliers, maxima, worst, None if problem.cvar is None else np.zeros(count))
    one, scales = np.ones(()), [inequality.scale(np.ones(1)) for inequality in problem.inequalities]
    tuning = Tuning(one, one, one, scales, dict.fromkeys(worst, np.zeros(())), dict.fromkeys(worst, one))
    return jax.tree.map(as_floats, (tuning, duals))


class Lagrangian:
    """A problem's compiled function. Its outputs are the Lagrangian, the objective, then every excess over a bound.

    Attributes:
        neutral: a tuning at 1 and duals at 0, in this problem's shapes.
        evaluations: the gradients taken so far.
    """

    def __init__(self, problem: ControlProblem) -> None:
        self.problem, self.neutral = problem, neutral(problem)
        self._draws, self.evaluations, self.met_non_finite = problem.draws.training, 0, False
        cap = as_floats(min(1.0, 1 / (problem.count * (1 - (problem.cvar or 0.0)))))  # of a draw's weight
        lower, span = as_floats(problem.lower), as_floats(problem.upper - problem.lower)
        self._outputs = FIRST_CONSTRAINT + sum(own.size for own in self.neutral[1].multipliers)
        self._no_rows = np.full(min(self._outputs, _MOST_ROWS), -1, np.int32)
        fixed = _Fixed(problem.dynamics, problem.functionals[0], problem.inequalities, lower, span, cap)
        self._kernel = Kernel(_with_gradients, fixed, lower, self._no_rows, *self.neutral, self._draws)

    def __call__(
        self, position: Position, tuning: Tuning, duals: Duals, rows: Sequence[int] = (), draws: Draws = None
    ) -> tuple[Float[np.ndarray, " output"], Float[np.ndarray, "row variable"], Evaluation]:
        """The outputs, the gradients of those in `rows`, and the evaluation, which is left on the device."""
        width, gradients = len(self._no_rows), []
        for first in range(0, max(1, len(rows)), width):
            wanted, chunk = self._no_rows.copy(), rows[first : first + width]
            wanted[: len(chunk)] = chunk
            packed, found = self._kernel(as_floats(position), wanted, tuning, duals, draws or self._draws)
            packed = np.asarray(packed, float)
            gradients.append(packed[self._outputs :].reshape(width, -1)[: len(chunk)])
        self.evaluations += len(rows)
        self.met_non_finite |= draws is None and not np.isfinite(packed.sum())
        return packed[: self._outputs], np.concatenate(gradients), found

    def evaluate(self, position: Position, tuning: Tuning, duals: Duals, draws: Draws = None) -> Evaluation:
        """One evaluation, in NumPy, with no gradient."""
        return jax.tree.map(np.asarray, self(position, tuning, duals, (), draws)[2])
