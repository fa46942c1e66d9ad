"""Given Tsit5 steps that span several output times, which are read from its dense output.

A large model's step costs more than its outputs, so this is several times faster than landing on each. As the steps are
given, a run is a smooth function of the parameters, and its gradient needs no step control. They end at every break.
"""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from epijax.core.flows import add_up
from epijax.core.model import Model
from epijax.core.trajectory import Trajectory, run_of
from epijax.core.validation.structure import structure_of
from epijax.runtime.arrays import Array, Scalar, is_traced, namespace
from epijax.runtime.rows import take_rows
from epijax.solve.steppers.field import Field, Keep, Start, Values, starting_values
from epijax.solve.steppers.fusion import stored_or_zero
from epijax.solve.steppers.grid import breaks_of, make_grid
from epijax.solve.steppers.tsit5 import dense_weights, take_stages

_BLOCK_OF_ROWS = jax.lax.ScatterDimensionNumbers((0, 1), (), (0,))


def cuts_by_effort(
    breaks: Float[np.ndarray, " breaks"], times: Float[np.ndarray, " time"], effort: Float[np.ndarray, " time"]
) -> Float[np.ndarray, " cut"]:
    """The ends of steps that land on the breaks, and between them share out `effort`, the steps due by each time."""
    knots = np.union1d(times[[0, -1]], breaks[(breaks > times[0]) & (breaks < times[-1])])
    due = np.interp(knots, times, effort)
    counts = np.maximum(1, np.ceil(np.diff(due) - 0.05)).astype(int)
    inner = [np.linspace(due[at], due[at + 1], count + 1)[1:-1] for at, count in enumerate(counts)]
    return np.union1d(knots[1:], np.interp(np.concatenate(inner), effort, times))


def _edges(model: Model, times: Float[Array, " time"], span: int, cuts: Float[np.ndarray, " cut"]) -> Array:
    """The steps' edges: the cuts or else even ones, any more that keep a step to `span` outputs, and the breaks."""
    if is_traced(times):
        return make_grid(model, jnp.concatenate([times[:1], times[span - 1 : -1 : span], times[-1:]])).edges
    times, breaks = np.asarray(times), breaks_of(model)
    if not len(cuts):
        known = np.empty(0) if is_traced(breaks) else np.asarray(breaks)
        cuts = cuts_by_effort(known, times, np.arange(len(times)) / span)
    cuts = np.asarray(cuts, times.dtype)
    edges = np.union1d(times[[0, -1]], cuts[(cuts > times[0]) & (cuts < times[-1])])
    passed = np.append(0, np.searchsorted(times, edges[1:], side="right"))
    more = [times[first + span - 1 : last - 1 : span] for first, last in itertools.pairwise(passed)]
    return make_grid(model, np.union1d(edges, np.concatenate(more))).edges


def solve_spanning(
    model: Model,
    times: Float[Array, " time"],
    span: int,
    cuts: Float[np.ndarray, " cut"],
    *,
    keep: Keep = None,
    start: Start = None,
    stop: Scalar | None = None,
) -> Trajectory:
    """Take steps of at most `span` outputs each, which end at the `cuts` if there are any. See `integrate`."""
    first = starting_values(model, start)
    field = Field(model, first, keep)
    edges = _edges(model, times, span, cuts)
    xp = namespace(edges)
    outputs = xp.asarray(times)
    passed = xp.append(0, xp.searchsorted(outputs, edges[1:], side="right"))
    is_reached = xp.ones(len(edges) - 1, bool) if stop is None else edges[:-1] < stop
    if stop is not None:
        outputs, edges = jnp.minimum(outputs, stop), jnp.minimum(edges, stop)
    steps = field.tabulated(edges[:-1], namespace(edges).diff(edges))

    def window(first: Array, size: int) -> tuple[Array, Array]:
        """For each step, `size` outputs in a row that include those from its `first`, and the stages' weights there."""
        rows = xp.clip(first, 0, max(0, len(times) - size))[:, None] + np.arange(min(size, len(times)))[None]
        theta = (outputs[rows] - edges[:-1, None]) / jnp.where(steps.lengths > 0, steps.lengths, 1.0)[:, None]
        theta = jnp.where(rows < passed[:-1, None], 0.0, jnp.where(rows < passed[1:, None], theta, 1.0))
        return rows, steps.lengths[:, None, None] * dense_weights(theta)

    (rows, to_outputs), (ends, to_ends) = window(passed[:-1], span), window(passed[:-1] - 1, span + 2)
    is_own = ((rows >= passed[:-1, None]) & (rows < passed[1:, None]))[..., None]
    for_states = _Rows(rows[:, 0], jnp.where(is_own, jnp.insert(to_outputs, 0, 1.0, axis=2), 0.0))
    for_flows = _Rows(ends[:, 0], jnp.diff(to_ends, axis=1))
    is_smooth = not len(breaks_of(model))  # then a step's last stage is the next one's first
    evaluate = jax.checkpoint(field.traced_once, prevent_cse=False)

    def advance(carry: PyTree, inputs: PyTree) -> PyTree:
        (y, known, states, flows), (step, is_reached, for_states, for_flows) = carry, inputs

        def stage_field(stage: int, y: Array) -> PyTree:
            return stored_or_zero(is_reached, evaluate, step.times[stage], y, step.scheduled(stage))

        later, slopes, rates = take_stages(stage_field, y, step.lengths, known)
        last = stage_field(len(slopes) - 1, later)
        states = for_states.added_to(states, [field.flat(own) for own in (y, *slopes, last[0])])
        return (later, last if is_smooth else None, states, for_flows.added_to(flows, [*rates, last[1]])), None

    y, shapes = field.pack(first), {name: structure_of(model).flows[name].shape for name in field.tallied}
    known = field.in_step(take_rows(steps, 0))(0, y) if is_smooth else None
    states = {name: jnp.zeros((len(times), math.prod(model.shape))) for name in field.kept}
    flows = {name: jnp.zeros((len(times) - 1, math.prod(shape))) for name, shape in shapes.items()}
    inputs = (steps, is_reached, for_states, for_flows)
    carry: PyTree = (y, known, states, flows)
    states, flows = jax.lax.scan(jax.checkpoint(advance, prevent_cse=False), carry, inputs)[0][2:]

    states = {name: own.reshape(-1, *model.shape) for name, own in states.items()}
    flows = {name: own.reshape(-1, *shapes[name]) for name, own in flows.items()}
    return run_of(model, jnp.asarray(times, float), states=states, flows=flows)


class _Rows(NamedTuple):
    """What a step adds to the outputs: from the `first` row on, a weighted sum of its stages."""

    first: Any
    weights: Any

    def added_to(self, tables: Values, stages: list[Values]) -> Values:
        """Adding, unlike overwriting, leaves a table's gradient as it is, so the pass back need not copy it."""

        def added(name: str) -> jax.Array:
            rows = add_up(self.weights[:, at, None] * own[name].reshape(1, -1) for at, own in enumerate(stages))
            return jax.lax.scatter_add(tables[name], self.first[None], rows, _BLOCK_OF_ROWS, mode="promise_in_bounds")

        return {name: added(name) for name in tables}
