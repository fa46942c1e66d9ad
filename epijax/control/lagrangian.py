"""The one compiled function of a search: the augmented Lagrangian, its parts, and their gradients.

The search runs in the unit cube. The objective is divided by its own size and each constraint by its bound, so
the size of the population plays no part.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from epijax.control.course import Course
from epijax.control.formulas import Formula
from epijax.control.problem import Problem, Term
from epijax.control.smoothing import soft_maximum, soft_quantile
from epijax.control.source import Draws
from epijax.runtime.arrays import as_floats
from epijax.runtime.kernels import Kernel

TOTAL, OBJECTIVE, FIRST_MISS = 0, 1, 2
_MOST_ROWS = 32


class Duals(NamedTuple):
    """What the method of multipliers learns.

    Attributes:
        multipliers: for each constraint, one for each of its values.
        maxima: for each formula, the weights in each of its `max` operations, and the size of that maximum.
        worst: for each chance constraint, the weights in the maximum over its values.
        tail: the draws' weights in a CVaR.
    """

    multipliers: list[Any]
    maxima: list[list[Any]]
    worst: list[Any]
    tail: Any


class Dials(NamedTuple):
    """What is held fixed in one round. A chance constraint has a `margin`, and a `width` to smooth its quantile."""

    objective_scale: Any
    penalty: Any
    sharpness: Any
    scales: list[Any]
    margins: list[Any]
    widths: list[Any]


class Reading(NamedTuple):
    """What an evaluation finds besides the gradient.

    Attributes:
        values: each formula's value on each draw, with no smoothing.
        excesses: each constraint's misses, as its multipliers are shaped, with no smoothing of maxima.
        softness: the fraction of the objective that the smoothing of maxima still accounts for.
        duals: the next round's duals.
    """

    values: list[Any]
    excesses: list[Any]
    softness: Any
    duals: Duals


@dataclasses.dataclass(frozen=True)
class Point:
    """Where a search stands.

    Attributes:
        residual: the fraction of the objective that, to first order, could still be gained.
        violation: the worst miss of any bound, as a fraction of it.
        spread: the range of the objective over the candidate starts.
        unsettled: the last move of a chance constraint's margin. There is no use in solving much closer than that.
        last_moves: for each chance constraint, the last gap in its margin, and the move made to close it.
        stuck: the penalty has grown without bringing the violation down.
    """

    position: np.ndarray
    dials: Dials
    duals: Duals
    spread: float
    reading: Any = None
    objective: float = np.inf
    residual: float = np.inf
    violation: float = np.inf
    rounds: int = 0
    stuck: bool = False
    unsettled: float = 0.0
    last_moves: Mapping[int, tuple[float, float]] = dataclasses.field(default_factory=dict)
    curvature: np.ndarray | None = None


class _Fixed(NamedTuple):
    course: Course
    objective: Formula
    terms: tuple[Term, ...]
    lower: Any
    span: Any
    tail_cap: Any


def _measure(formula: Formula, run: Any, weights: list[Any], sharpness: Any) -> tuple[Any, Any, list[Any]]:
    """A formula's smoothed value, its true value, and its next weights."""
    next_weights = list(weights)

    def maximum(number: int, values: Any) -> Any:
        size = weights[number][1]
        soft, moved = soft_maximum(values / size, weights[number][0], sharpness)
        largest = jnp.abs(values.max(axis=-1, keepdims=True))
        largest = jnp.maximum(largest, 1e-3 * jnp.abs(values).max(axis=-1, keepdims=True))
        next_weights[number] = (moved, jnp.where(largest > 0, largest, size))
        return soft * size[..., 0]

    soft = formula(run, maximum)
    return soft, formula(run) if weights else soft, next_weights


def _excesses(term: Term, soft: Any, true: Any, number: int, dials: Dials, duals: Duals) -> tuple[Any, Any, Any]:
    soft, true = (term.compressed(values, dials.scales[number]) for values in (soft, true))
    if term.probability is None:
        return (soft, true, None) if term.varies else (soft[:1], true[:1], None)
    soft, worst = soft_maximum(soft.reshape(len(soft), -1), duals.worst[number], dials.sharpness)
    both = jnp.stack([soft, true.reshape(len(true), -1).max(axis=1)])
    quantiles = jax.vmap(lambda row: soft_quantile(row, term.probability, dials.widths[number]))(both)
    return quantiles[0] + dials.margins[number], quantiles[1] + dials.margins[number], worst


def _lagrangian(position: Any, fixed: _Fixed, dials: Dials, duals: Duals, draws: Draws) -> tuple[Any, Reading]:
    formulas = [fixed.objective, *(term.formula for term in fixed.terms)]

    def on_draw(draw: Any, maxima: list[list[Any]]) -> list[Any]:
        run = fixed.course.run(fixed.lower + position * fixed.span, draw)
        return [_measure(formula, run, own, dials.sharpness) for formula, own in zip(formulas, maxima, strict=True)]

    if draws is None:
        measured = jax.tree.map(lambda x: x[None], on_draw(None, jax.tree.map(lambda x: x[0], duals.maxima)))
    else:
        measured = jax.vmap(on_draw)(draws, duals.maxima)
    soft, true, maxima = (list(column) for column in zip(*measured, strict=True))

    costs, true_costs, tail = soft[0] / dials.objective_scale, true[0] / dials.objective_scale, None
    if fixed.tail_cap is None:
        total, softness = costs.mean(), jnp.abs(true_costs - costs).mean()
    else:
        total, tail = soft_maximum(costs, duals.tail, dials.sharpness * fixed.tail_cap, fixed.tail_cap)
        shares = jnp.clip(1 - fixed.tail_cap * np.arange(len(costs)), 0, fixed.tail_cap)
        softness = jnp.abs(jnp.sort(jax.lax.stop_gradient(true_costs), descending=True) @ shares - total)

    objective, parts, multipliers, excesses, worst = total, [], [], [], []
    for number, (term, last) in enumerate(zip(fixed.terms, duals.multipliers, strict=True)):
        excess, true_excess, weights = _excesses(term, soft[number + 1], true[number + 1], number, dials, duals)
        pushed = jax.nn.relu(last + dials.penalty * excess)
        total += ((pushed - last) * (pushed + last)).sum() / (2 * dials.penalty)
        softness += ((1 + pushed) * (true_excess > 0) * jnp.abs(true_excess - excess)).sum()
        parts.append(excess.ravel())
        multipliers.append(pushed)
        excesses.append(true_excess)
        worst.append(weights)
    outputs = jnp.concatenate([jnp.stack([total, objective]), *parts])
    return outputs, Reading(true, excesses, softness, Duals(multipliers, maxima, worst, tail))


def _evaluate(fixed: _Fixed, position: Any, rows: Any, dials: Dials, duals: Duals, draws: Draws) -> Any:
    """The outputs, and the gradients of those in `rows` up to the first -1: one pass forward, and one back for each."""
    outputs, pull_back, reading = jax.vjp(
        lambda at: _lagrangian(at, fixed, dials, duals, draws), position, has_aux=True
    )

    def add_row(number: Any, gradients: Any) -> Any:
        return gradients.at[number].set(pull_back((np.arange(len(outputs)) == rows[number]).astype(outputs.dtype))[0])

    gradients = jax.lax.fori_loop(0, (rows >= 0).sum(), add_row, jnp.zeros((len(rows), len(position))))
    return jnp.concatenate([outputs, gradients.ravel()]), reading


def residual_of(gradient: np.ndarray, position: np.ndarray) -> float:
    """What a straight-line model says is still to be gained within the unit cube."""
    return float(gradient @ (position - (gradient < 0)))


def first_settings(problem: Problem) -> tuple[Dials, Duals]:
    """Dials at 1 and duals at 0."""
    terms, count = problem.traced[1], problem.count
    chance = [term.probability is not None for term in terms]
    duals = Duals(
        [
            np.zeros(() if by_chance else (count if term.varies else 1, *term.bound.shape))
            for term, by_chance in zip(terms, chance, strict=True)
        ],
        [
            [(np.zeros((count, *shape)), np.ones((count, *shape[:-1], 1))) for shape in formula.maxima]
            for formula in problem.formulas
        ],
        [
            np.zeros((count, term.bound.size)) if by_chance else None
            for term, by_chance in zip(terms, chance, strict=True)
        ],
        None if problem.cvar is None else np.zeros(count),
    )
    margins, widths = ([value if by_chance else None for by_chance in chance] for value in (0.0, 1.0))
    dials = Dials(1.0, 1.0, 1.0, [term.scale(np.ones(1)) for term in terms], margins, widths)
    return jax.tree.map(as_floats, (dials, duals))


class Lagrangian:
    """A problem's compiled function. Its outputs are the Lagrangian, the objective, then every miss of a bound."""

    def __init__(self, problem: Problem) -> None:
        cap = None if problem.cvar is None else as_floats(min(1.0, 1 / (problem.count * (1 - problem.cvar))))
        lower, span = as_floats(problem.lower), as_floats(problem.upper - problem.lower)
        dials, duals = first_settings(problem)
        self._outputs = 2 + sum(own.size for own in duals.multipliers)
        self._no_rows = np.full(min(self._outputs, _MOST_ROWS), -1, np.int32)
        self._draws = problem.draws.training
        fixed = _Fixed(problem.course, *problem.traced, lower, span, cap)
        self._kernel = Kernel(_evaluate, fixed, lower, self._no_rows, dials, duals, self._draws)
        self.problem = problem
        self.evaluations = 0
        self.met_non_finite = False

    def __call__(
        self, position: np.ndarray, dials: Dials, duals: Duals, rows: Sequence[int] = (), draws: Draws = None
    ) -> tuple[np.ndarray, np.ndarray, Reading]:
        """The outputs, the gradients of those in `rows`, and the reading, which is left on the device."""
        width, gradients = len(self._no_rows), []
        for first in range(0, max(1, len(rows)), width):
            wanted, chunk = self._no_rows.copy(), rows[first : first + width]
            wanted[: len(chunk)] = chunk
            packed, reading = self._kernel(as_floats(position), wanted, dials, duals, draws or self._draws)
            packed = np.asarray(packed, float)
            gradients.append(packed[self._outputs :].reshape(width, -1)[: len(chunk)])
        self.evaluations += len(rows)
        self.met_non_finite |= draws is None and not np.isfinite(packed.sum())
        return packed[: self._outputs], np.concatenate(gradients), reading

    def read(self, position: np.ndarray, dials: Dials, duals: Duals, draws: Draws = None) -> Reading:
        """One evaluation, in NumPy, with no gradient."""
        return jax.tree.map(np.asarray, self(position, dials, duals, (), draws)[2])
