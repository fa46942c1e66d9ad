"""The tuned path: Tsit5 on a fixed grid, as one flat `lax.scan`.

What keeps it fast on a CPU: schedules are tabulated before the loop, the loop takes one step per
iteration with the state in one array, and gradients recompute a step rather than store its stages.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree

from epijax.core.flows import State, net_change
from epijax.core.model import Model
from epijax.core.parts import parts_of
from epijax.core.schedules import is_schedule
from epijax.core.trajectory import Trajectory, run_of
from epijax.core.validation.structure import structure_of
from epijax.runtime.arrays import Array, Scalar, along_first_axis, namespace
from epijax.runtime.jaxprs import Trace
from epijax.runtime.threads import on_cpu
from epijax.solve.steppers.fusion import in_one_pass
from epijax.solve.steppers.grid import inside, make_grid
from epijax.solve.steppers.tsit5 import stage_nodes, take_step

MOST_DIFFERENTIABLE_REFINEMENT = 64
Values: TypeAlias = dict[str, Any]
Keep: TypeAlias = Sequence[str] | None
"""The compartments and flows to return; None for all."""
Start: TypeAlias = Mapping[str, Scalar | Float[Array, "..."]] | None
"""The compartments at the first time; None for the model's own."""


def slopes_and_rates(
    frozen: Model,
    t: Scalar,
    values: Mapping[str, Any],
    tallied: Sequence[str],
    total: Scalar | Float[Array, "..."] | None = None,
) -> tuple[Values, Values]:
    """Each compartment's rate of change, and the `tallied` flows, for a model without schedules."""
    flows = frozen.flows(t, frozen.state(values) if total is None else State(values, total))
    shape = frozen.shape
    rates = {name: jnp.asarray(flows[name].rate, float) for name in tallied}
    rates = {name: rate if rate.ndim else jnp.broadcast_to(rate, shape) for name, rate in rates.items()}
    return net_change(flows.values(), frozen.compartments, shape), rates


def split_keep(model: Model, keep: Keep) -> tuple[list[str], list[str]]:
    """The compartments and the flows among `keep`; all of both for None."""
    flows = list(structure_of(model).flows)
    if keep is None:
        return list(model.compartments), flows
    known = [*model.compartments, *flows]
    parts = dict.fromkeys(part for name in keep for part in parts_of(name, known) or [name])
    compartments = [name for name in model.compartments if name in parts]
    return compartments, [name for name in parts if name not in compartments]


def starting_values(model: Model, start: Start) -> Values:
    """`start`, or the model's own, as float arrays."""
    values = model.start() if start is None else start
    return {name: jnp.asarray(values[name], float) for name in model.compartments}


def assemble(model: Model, times: Float[Array, " time"], first: Values, later: Values, amounts: Values) -> Trajectory:
    """A run from its first state, its states at the later output times, and the flows between them."""
    states = {name: jnp.concatenate([first[name][None], values]) for name, values in later.items()}
    return run_of(model, jnp.asarray(times, float), states=states, flows=amounts)


def only_kept(model: Model, run: Trajectory, keep: Keep) -> Trajectory:
    """The run without the compartments and flows that are not among `keep`."""
    states, flows = split_keep(model, keep)
    return dataclasses.replace(
        run, states={name: run.states[name] for name in states}, flows={name: run.flows[name] for name in flows}
    )


def is_closed(model: Model) -> bool:
    """Whether the living population cannot change: it has no groups, and every flow stays within it."""
    living = set(model.compartments) - {*model.dead, *model.reservoirs}
    ends = {end for flow in structure_of(model).flows.values() for end in (flow.source, flow.target)}
    return not model.shape and ends <= living and type(model).state is Model.state


def _march(
    model: Model,
    first: Values,
    starts: Float[Array, " step"],
    lengths: Float[Array, " step"],
    keep: Keep,
    batched: bool,
    stop: Scalar | None = None,
) -> tuple[Values, Values, Values]:
    """Take these steps. Returns the last state, and each step's kept states and flows."""
    names = model.compartments
    kept, tallied = split_keep(model, keep)
    # A fixed total saves the sums, and lets XLA drop a compartment that nothing else reads.
    total = model.state(first).total if is_closed(model) else None
    nodes, treedef = jax.tree.flatten(model, is_leaf=is_schedule)
    stage_times = starts[:, None] + lengths[:, None] * inside(np.array(stage_nodes()))[None, :]
    by_step, by_stage = {}, {}
    for index, node in enumerate(nodes):
        if is_schedule(node) and node.piecewise_constant:
            by_step[index] = node.tabulate(starts + lengths / 2)
        elif is_schedule(node):
            table = node.tabulate(stage_times.ravel())
            by_stage[index] = table.reshape(stage_times.shape + table.shape[1:])

    # One array is fastest for a single run; under vmap, one array per compartment vectorises better.
    def pack(values: Values) -> PyTree:
        return values if batched else jnp.stack([values[name] for name in names])

    def unpack(y: PyTree) -> Values:
        return y if batched else dict(zip(names, jnp.unstack(y), strict=True))

    def field(t: Scalar, y: PyTree, scheduled: dict[int, Array]) -> tuple[PyTree, Values]:
        frozen = jax.tree.unflatten(treedef, [scheduled.get(index, node) for index, node in enumerate(nodes)])
        slopes, rates = slopes_and_rates(frozen, t, unpack(y), tallied, total)
        return pack(slopes), rates

    traced_once: Any = jax.jit(field, inline=True)
    fused = batched and not model.shape and on_cpu()
    if fused:
        scheduled = {index: table[0] for index, table in by_step.items()} | {i: t[0, 0] for i, t in by_stage.items()}
        trace = Trace(field, stage_times[0, 0], first, scheduled)
        # The stages then share one reciprocal of anything that is constant over a step, such as the population.
        traced_once, (_, is_read, _) = trace.with_reciprocals(), trace.reads()
        needed = [name for name in names if is_read[name] or name in kept]  # XLA drops the others

    def step(y: PyTree, inputs: PyTree) -> PyTree:
        times, length, constant, varying = inputs

        def stage_field(stage: int, y: PyTree) -> PyTree:
            return traced_once(times[stage], y, constant | {index: row[stage] for index, row in varying.items()})

        y, amounts, _ = take_step(stage_field, y, length)
        if fused:
            results, layout = jax.tree.flatten(({name: y[name] for name in needed}, amounts))
            together, amounts = jax.tree.unflatten(layout, in_one_pass(results))
            y |= together
        saved = y if len(kept) == len(names) else {name: unpack(y)[name] for name in kept}
        return y, (saved, amounts)

    if stop is not None:
        lengths = jnp.where(starts < stop, lengths, 0.0)
    inputs = (stage_times, lengths, by_step, by_stage)
    last, (saved, amounts) = jax.lax.scan(jax.checkpoint(step, prevent_cse=False), pack(first), inputs)
    states = saved if isinstance(saved, dict) else {name: saved[:, index] for index, name in enumerate(names)}
    return unpack(last), states, amounts


def _steps(edges: Float[Array, " edge"], indices: Int[Array, " step"], per_segment: Scalar) -> tuple[Array, Array]:
    """The start and length of the steps with these indices, when each segment is cut `per_segment` ways."""
    edges = namespace(edges, indices).asarray(edges)
    segment = indices // per_segment
    lengths = (edges[segment + 1] - edges[segment]) / per_segment
    return edges[segment] + (indices % per_segment) * lengths, lengths


def solve_fixed(
    model: Model,
    times: Float[Array, " time"],
    substeps: int,
    *,
    keep: Keep = None,
    start: Start = None,
    stop: Scalar | None = None,
    batched: bool = False,
) -> Trajectory:
    """Take `substeps` equal steps between neighbouring output times and breaks. See `integrate`."""
    grid = make_grid(model, times)
    first = starting_values(model, start)
    starts, lengths = _steps(grid.edges, np.arange((len(grid.edges) - 1) * substeps), substeps)
    # An empty step records the first state. Joining it on afterwards would make vmap transpose the whole batch.
    xp = namespace(starts)
    starts, lengths = xp.concatenate([starts[:1], starts]), xp.concatenate([0 * lengths[:1], lengths])
    _, states, amounts = _march(model, first, starts, lengths, keep, batched, stop)
    states = {name: grid.from_start(values[::substeps]) for name, values in states.items()}
    by_segment = {name: values[1:].reshape(-1, substeps, *values.shape[1:]).sum(1) for name, values in amounts.items()}
    return run_of(model, jnp.asarray(times, float), states=states, flows=jax.tree.map(grid.by_interval, by_segment))


def solve_refined(
    model: Model,
    times: Float[Array, " time"],
    substeps: int,
    refinement: Scalar,
    *,
    keep: Keep = None,
    differentiable: bool = False,
    batched: bool = False,
) -> Trajectory:
    """Take `substeps * refinement` steps in each segment, where `refinement` is traced.

    The steps are taken in `refinement` chunks of one fixed size, so a finer grid needs neither another
    compilation nor more memory. Reverse-mode derivatives need `differentiable`, which bounds the loop.
    """
    grid = make_grid(model, times)
    first = starting_values(model, None)
    segments = len(grid.edges) - 1
    size, per_segment = segments * substeps, substeps * refinement

    def run_chunk(chunk: Scalar, carry: PyTree) -> PyTree:
        values, states, amounts = carry
        indices = chunk * size + jnp.arange(size)
        values, new_states, new_amounts = _march(
            model, values, *_steps(grid.edges, indices, per_segment), keep, batched
        )
        is_last = indices % per_segment == per_segment - 1

        def add(totals: jax.Array, new: jax.Array) -> jax.Array:
            return totals.at[indices // per_segment].add(new, indices_are_sorted=True)

        ends = jax.tree.map(lambda new: jnp.where(along_first_axis(is_last, new), new, 0.0), new_states)
        return values, jax.tree.map(add, states, ends), jax.tree.map(add, amounts, new_amounts)

    kept, tallied = split_keep(model, keep)
    flows = structure_of(model).flows
    empty_states = {name: jnp.zeros((segments, *model.shape)) for name in kept}
    empty_amounts = {name: jnp.zeros((segments, *flows[name].shape)) for name in tallied}
    loop = _bounded_loop if differentiable else jax.lax.fori_loop
    _, states, amounts = loop(0, refinement, run_chunk, (first, empty_states, empty_amounts))
    return assemble(model, times, first, jax.tree.map(grid.at_outputs, states), jax.tree.map(grid.by_interval, amounts))


def _bounded_loop(lower: int, upper: Scalar, body: Callable[[Scalar, PyTree], PyTree], carry: PyTree) -> PyTree:
    def maybe(carry: PyTree, index: Scalar) -> tuple[PyTree, None]:
        return jax.lax.cond(index < upper, body, lambda _, same: same, index, carry), None

    indices = jnp.arange(lower, MOST_DIFFERENTIABLE_REFINEMENT)
    return jax.lax.scan(jax.checkpoint(maybe, prevent_cse=False), carry, indices)[0]
