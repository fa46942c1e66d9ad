"""The solver's one compiled function: the augmented Lagrangian, its parts, and their gradients.

For an objective f, constraints g <= 0, multipliers y and a penalty r,

    L(x) = f(x) + sum(max(0, y + r g(x))^2 - y^2) / (2 r),

and the next multipliers are max(0, y + r g(x)) (Rockafellar 1973, The multiplier method of Hestenes and Powell
applied to convex programming). x is scaled to the unit cube, the objective by its own size and each constraint by
its bound, so the size of the population plays no part.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Float, Int, PyTree

from epijax.control.problem.constraints import Inequality
from epijax.control.problem.definition import ControlProblem, Outcomes, Position
from epijax.control.problem.dynamics import ControlledRun, Draws, Dynamics
from epijax.control.problem.epidemic import run_count
from epijax.control.problem.functionals import Functional
from epijax.control.solver.smoothing import soft_maximum, soft_quantile
from epijax.runtime.arrays import Array, as_floats, float_type
from epijax.runtime.kernels import Kernel
from epijax.runtime.threads import on_cpu
from epijax.solve.steppers.fusion import as_one_loop

TOTAL, OBJECTIVE, FIRST_CONSTRAINT = 0, 1, 2
FIRST_PENALTY, FIRST_SHARPNESS = 2.0, 10.0
_MOST_ROWS = 32

Rows = Sequence[int] | Int[np.ndarray, " row"]
"""The outputs whose gradients are wanted."""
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
        too_small: for each chance constraint, the highest margin that has just missed its probability.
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
    too_small: Mapping[int, float] = {}
    hessian: np.ndarray | None = None
    policy: np.ndarray | None = None


def residual_of(gradient: Float[np.ndarray, " variable"], position: Position) -> float:
    """What a linear model says is still to be gained within the unit cube: the Frank-Wolfe gap."""
    return float(gradient @ (position - (gradient < 0)))


@dataclasses.dataclass(frozen=True)
class Layout:
    """A tree of arrays as one vector. Each array that a kernel takes or gives costs as much as a small model's run."""

    treedef: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    ends: tuple[int, ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Layout":
        """That of trees like this one."""
        leaves, treedef = jax.tree.flatten(tree)
        return cls(treedef, tuple(x.shape for x in leaves), (0, *itertools.accumulate(x.size for x in leaves)))

    def tree(self, vector: Float[Array, " size"]) -> PyTree:
        """The tree whose leaves, end to end, are this vector."""
        parts = zip(itertools.pairwise(self.ends), self.shapes, strict=True)
        return jax.tree.unflatten(self.treedef, [vector[start:end].reshape(shape) for (start, end), shape in parts])


class Answer(NamedTuple):
    """The Lagrangian's outputs at a position, and the gradients that were asked for."""

    outputs: Float[np.ndarray, " output"]
    gradients: Float[np.ndarray, "row variable"]
    rest: Float[np.ndarray, " size"]
    layout: Layout

    @property
    def evaluation(self) -> Evaluation:
        """All else that was found there."""
        return self.layout.tree(self.rest)


class _Fixed(NamedTuple):
    dynamics: Dynamics
    objective: Functional
    inequalities: tuple[Inequality, ...]
    lower: Array
    span: Array
    tail_cap: Array
    request: Layout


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
        run = fixed.dynamics.run(fixed.lower + position * fixed.span, draw, run_count(draws))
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


def _answer(fixed: _Fixed, request: Float[Array, " size"], draws: Draws) -> Float[Array, " answer"]:
    answer = functools.partial(_with_gradients, fixed, draws=draws)
    return as_one_loop(answer, request) if draws is None and on_cpu() else answer(request)


def _with_gradients(fixed: _Fixed, request: Float[Array, " size"], draws: Draws) -> Float[Array, " answer"]:
    """The outputs, the evaluation, and the gradients of the rows up to the first -1: one pass back for each.

    The row `TOTAL` stands for the outputs' sum with the `weights`.
    """
    position, rows, weights, tuning, duals = fixed.request.tree(request)
    outputs, pull_back, found = jax.vjp(lambda at: _lagrangian(at, fixed, tuning, duals, draws), position, has_aux=True)

    def add_row(number: Array, gradients: jax.Array) -> jax.Array:
        row = rows[number]
        return gradients.at[number].set(pull_back(jnp.where(row == TOTAL, weights, jnp.arange(len(outputs)) == row))[0])

    gradients = jax.lax.fori_loop(0, (rows >= 0).sum(), add_row, jnp.zeros((len(rows), len(position))))
    return jnp.concatenate([own.ravel() for own in jax.tree.leaves((outputs, gradients, found))])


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
    return tuning, duals


class Lagrangian:
    """A problem's compiled function. Its outputs are the Lagrangian, the objective, then every excess over a bound.

    Attributes:
        neutral: a tuning at 1 and duals at 0, in this problem's shapes.
        evaluations: the gradients taken so far.
    """

    def __init__(self, problem: ControlProblem) -> None:
        self.problem, self.neutral = problem, neutral(problem)
        self.evaluations, self.met_non_finite = 0, False
        cap = as_floats(min(1.0, 1 / (problem.count * (1 - (problem.cvar or 0.0)))))  # of a draw's weight
        lower, span = as_floats(problem.lower), as_floats(problem.upper - problem.lower)
        tuning, duals = self.neutral
        weights = np.empty(FIRST_CONSTRAINT + sum(own.size for own in duals.multipliers))
        outcomes = [np.empty((problem.count, *functional.shape)) for functional in problem.functionals]
        self.request = Layout.of((lower, weights[:_MOST_ROWS], weights, tuning, duals))
        self.evaluation = Layout.of(Evaluation(outcomes, list(duals.multipliers), np.empty(()), duals))
        fixed = _Fixed(problem.dynamics, problem.functionals[0], problem.inequalities, lower, span, cap, self.request)
        self.draws = problem.draws.training and jax.device_put(problem.draws.training)
        request = np.empty(self.request.ends[-1], lower.dtype)
        self.kernel = Kernel(_answer, fixed, request, self.draws, lengthy=problem.dynamics.method.span > 1)

    def evaluate(self, position: Position, tuning: Tuning, duals: Duals, draws: Draws = None) -> Evaluation:
        """One evaluation, with no gradient."""
        return Subproblem(self, tuning, duals, draws)(position).evaluation


class Subproblem:
    """The Lagrangian as a function of the position alone, on the training draws or on others. It serves one thread.

    Attributes:
        spent: the gradients that it has taken.
    """

    def __init__(self, lagrangian: Lagrangian, tuning: Tuning, duals: Duals, draws: Draws = None) -> None:
        self._lagrangian, self._draws, self.spent = lagrangian, draws, 0
        ends = lagrangian.request.ends[:4]
        held = [own.ravel() for own in jax.tree.leaves((tuning, duals))]
        self._request = np.concatenate([np.zeros(ends[-1]), *held], dtype=float_type())
        self._position, self._rows, self._weights = (self._request[a:b] for a, b in itertools.pairwise(ends))

    def __call__(self, position: Position, rows: Rows = (), multipliers: np.ndarray | None = None) -> Answer:
        """With `multipliers` y, the gradient of the row `TOTAL` is that of the plain Lagrangian, f + y g."""
        lagrangian, weights, width = self._lagrangian, self._weights, len(self._rows)
        self._position[:] = position
        weights[TOTAL], weights[OBJECTIVE] = (1.0, 0.0) if multipliers is None else (0.0, 1.0)
        weights[FIRST_CONSTRAINT:] = 0.0 if multipliers is None else multipliers
        gradients, outputs = np.empty((len(rows), len(position))), len(weights)
        for first in range(0, max(1, len(rows)), width):
            chunk = gradients[first : first + width]
            self._rows[: len(chunk)], self._rows[len(chunk) :] = rows[first : first + width], -1.0
            answer = np.asarray(lagrangian.kernel(self._request, self._draws or lagrangian.draws))
            chunk[:] = answer[outputs : outputs + chunk.size].reshape(chunk.shape)
        self.spent += len(rows)
        lagrangian.evaluations += len(rows)
        lagrangian.met_non_finite |= self._draws is None and not math.isfinite(answer[: outputs + chunk.size].sum())
        rest = answer[outputs + width * len(position) :]
        return Answer(answer[:outputs].astype(float), gradients, rest, lagrangian.evaluation)
