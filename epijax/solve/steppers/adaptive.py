"""Any diffrax solver: adaptive and stiff ones through `diffeqsolve`, or on a given step."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx

from epijax.core.model import Model
from epijax.core.trajectory import Trajectory
from epijax.core.validation.structure import structure_of
from epijax.solve.steppers.fixed import Values, assemble, slopes_and_rates, split_keep, starting_values
from epijax.solve.steppers.grid import breaks_of, inside, make_grid, within
from epijax.solve.steppers.tsit5 import ORDER, increment, stage_nodes, tableau, take_step

MOST_STEPS = 2**17


class UnrolledTsit5(diffrax.AbstractAdaptiveSolver):
    """`tsit5.take_step` as a diffrax solver, with its error estimate and interpolation, for `diffeqsolve`."""

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.Tsit5.interpolation_cls

    def order(self, terms: Any) -> int:
        return ORDER

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: None, made_jump: Any) -> Any:
        dt = terms.contr(t0, t1)
        slope_at = jax.jit(lambda t, y: terms.vf(t, y, args), inline=True)  # traced once, not once a stage
        times = [t1 if node == 1 else t0 + node * (t1 - t0) for node in stage_nodes()]
        y1, _, slopes = take_step(lambda stage, y: (slope_at(times[stage], y), None), y0, dt)
        slopes.append(slope_at(t1, y1))
        dense = {"y0": y0, "y1": y1, "k": jax.tree.map(lambda *ks: dt * jnp.stack(ks), *slopes)}
        return y1, increment(dt, tableau().b_error.tolist(), slopes), dense, None, diffrax.RESULTS.successful


class Packing(eqx.Module):
    """The compartments and a running total of each tallied flow, as one vector."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)
    tallied: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, model: Model, tallied: Sequence[str]) -> "Packing":
        flows = structure_of(model).flows
        shapes = [(name, model.shape) for name in model.compartments] + [(name, flows[name].shape) for name in tallied]
        return cls(tuple(shapes), tuple(tallied))

    def pack(self, values: Values) -> Any:
        return jnp.concatenate([jnp.ravel(values.get(name, np.zeros(shape))) for name, shape in self.shapes])

    def unpack(self, vectors: Any) -> Values:
        ends = np.cumsum([np.prod(shape, dtype=int) for _, shape in self.shapes])
        parts = zip(self.shapes, jnp.split(vectors, ends[:-1], axis=-1), strict=True)
        return {name: part.reshape(vectors.shape[:-1] + shape) for (name, shape), part in parts}

    def slope(self, model: Model, t: Any, vector: Any) -> Any:
        values = self.unpack(vector)
        state = {name: values[name] for name in model.compartments}
        slopes, rates = slopes_and_rates(model.at(t), t, state, self.tallied)
        return self.pack(slopes | rates)

    def to_run(self, model: Model, times: Any, first: Values, kept: Sequence[str], later: Any) -> Trajectory:
        values = self.unpack(later)
        amounts = {name: jnp.diff(values[name], axis=0, prepend=0.0) for name in self.tallied}
        return assemble(model, times, first, {name: values[name] for name in kept}, amounts)


def solve_adaptive(
    model: Model,
    times: Any,
    solver: diffrax.AbstractSolver,
    tolerance: Any,
    *,
    keep: Sequence[str] | None = None,
    start: Mapping[str, Any] | None = None,
    stop: Any = None,
    differentiable: bool = True,
) -> Trajectory:
    """Solve to a relative `tolerance` on each step. Where the solver gives up, the run is not finite.

    Time is stretched so that each stretch between breaks has length 1. The jumps are then at whole
    numbers, and the result is differentiable in the breaks, which `jump_ts` alone would not give.
    """
    kept, tallied = split_keep(model, keep)
    packing = Packing.of(model, tallied)
    first = starting_values(model, start)
    reached = jnp.asarray(times, float) if stop is None else jnp.minimum(times, stop)
    breaks = jnp.sort(within(jnp.asarray(breaks_of(model), float), reached[0], reached[-1]))
    knots = jnp.concatenate([reached[:1], breaks, reached[-1:]])
    lengths = jnp.diff(knots)
    pieces = len(lengths)

    def field(stretched: Any, vector: Any, args: Any) -> Any:
        model, knots, lengths = args
        piece = jnp.clip(jnp.floor(stretched).astype(int), 0, pieces - 1)
        return lengths[piece] * packing.slope(model, knots[piece] + lengths[piece] * inside(stretched - piece), vector)

    piece = jnp.clip(jnp.searchsorted(knots, reached[1:], method="compare_all") - 1, 0, pieces - 1)
    saved_at = piece + (reached[1:] - knots[piece]) / jnp.where(lengths[piece] > 0, lengths[piece], 1.0)
    negligible = jax.lax.stop_gradient(negligible_size(packing.pack(first), solver))
    controller: Any = diffrax.PIDController(rtol=tolerance, atol=tolerance * negligible, norm=optx.max_norm)
    if pieces > 1:
        controller = diffrax.ClipStepSizeController(controller, jump_ts=np.arange(1.0, pieces))
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        solver,
        t0=0.0,
        t1=float(pieces),
        dt0=1e-4,
        y0=packing.pack(first),
        args=(model, knots, lengths),
        saveat=diffrax.SaveAt(ts=jnp.minimum(jnp.nan_to_num(saved_at), pieces)),
        stepsize_controller=controller,
        adjoint=diffrax.RecursiveCheckpointAdjoint() if differentiable else diffrax.ForwardMode(),
        max_steps=MOST_STEPS,
        throw=False,
    )
    return packing.to_run(model, times, first, kept, solution.ys)


def negligible_size(start: Any, solver: diffrax.AbstractSolver) -> Any:
    """The size below which a compartment's error is held in absolute rather than relative terms.

    One case can start an epidemic among billions, so it must be small. An implicit solver's iterations
    stall on empty compartments if it is very small, so there it follows the smallest starting value.
    """
    people = jnp.abs(start).sum() + np.finfo(start.dtype).tiny
    if not isinstance(solver, diffrax.AbstractImplicitSolver):
        return 1e-12 * people
    return jnp.clip(0.1 * jnp.where(start > 0, start, people).min(), 1e-10 * people, 1e-5 * people)


def solve_stepped(
    model: Model,
    times: Any,
    solver: diffrax.AbstractSolver,
    substeps: int,
    *,
    keep: Sequence[str] | None = None,
) -> Trajectory:
    """Take `substeps` equal steps of `solver` between neighbouring output times and breaks."""
    kept, tallied = split_keep(model, keep)
    packing = Packing.of(model, tallied)
    first = starting_values(model, None)
    grid = make_grid(model, times)
    edges = jnp.asarray(grid.edges, float)

    def field(t: Any, vector: Any, span: Any) -> Any:
        begin, length = span
        fraction = (t - begin) / jnp.where(length > 0, length, 1.0)
        return packing.slope(model, begin + length * inside(fraction), vector)

    term = diffrax.ODETerm(field)

    def cross(carry: Any, span: Any) -> tuple[Any, Any]:
        begin, length = span

        def step(index: Any, carry: Any) -> Any:
            t0, t1 = begin + length * index / substeps, begin + length * (index + 1) / substeps
            vector, _, _, state, result = solver.step(term, t0, t1, carry[0], span, carry[1], index == 0)
            return jnp.where(result == diffrax.RESULTS.successful, vector, jnp.nan), state

        carry = jax.lax.fori_loop(0, substeps, step, carry)
        return carry, carry[0]

    vector = packing.pack(first)
    state = solver.init(term, edges[0], edges[1], vector, (edges[0], edges[1] - edges[0]))
    _, later = jax.lax.scan(cross, (vector, state), (edges[:-1], jnp.diff(edges)))
    return packing.to_run(model, times, first, kept, grid.at_outputs(later))
