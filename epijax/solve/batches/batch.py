"""Solving many runs, each to the tolerance.

Runs are vectorised in *blocks*, and a compiled call takes one *piece* of several blocks. Neither depends on how
many runs there are or how they are shared out, so a run's result never does. Most rows pass on the coarsest
grid. The rest are solved again, apart, so a hard row neither slows the others nor changes their results.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from epijax.core.events.pulse import has_events
from epijax.core.model import Model
from epijax.core.trajectory import Status, Trajectory
from epijax.core.validation.structure import structure_of
from epijax.runtime.arrays import Array, Scalar
from epijax.runtime.kernels import TRACING, compiled
from epijax.runtime.rows import map_rows, on_host, padded, row_count, take_rows, write_rows
from epijax.runtime.threads import on_cpu
from epijax.solve.accuracy import SMOOTH_GAIN, STIFF_GAIN, discrepancy, halving_error, tolerance, with_status
from epijax.solve.batches.coarsest import solve_coarsely, steps_in_halves
from epijax.solve.batches.rows import ResultTable, Solved
from epijax.solve.batches.signs import could_go_negative
from epijax.solve.events.stepper import solve_events
from epijax.solve.method import fastest_rate, has_implicit_steps, is_stiff
from epijax.solve.simulate import solve_to_tolerance
from epijax.solve.steppers.field import only_kept
from epijax.solve.steppers.fixed import solve_refined
from epijax.solve.steppers.grid import Times

_CPU_BLOCK = 256  # a step stays in the first-level cache
_GPU_BLOCK = 4096
_BLOCKS_IN_A_PIECE = 4
_FEWEST_IN_A_PIECE = 16  # or the cost of a call would show where a block is one run
_MOST_REFINEMENT = 32


def series_of(run: Trajectory) -> PyTree:
    """The default reading of a run: all that was kept."""
    return {"states": run.states, "flows": run.flows} | ({"switches": run.switches} if run.switches else {})


class Batch(eqx.Module):
    """What the runs of a batch share.

    Attributes:
        build: `build(template, row)` gives one run's normalised model.
        read: what to take from each run, on the device.
        solver: `solver(model, row, times, keep)` gives a run with its status, in place of the deterministic one.
        rows_last: a piece leaves the device with the row as its last axis, which spares a transposition.
    """

    template: PyTree
    build: Callable[[PyTree, PyTree], Model] = eqx.field(static=True)
    times: Times = eqx.field(static=True)
    keep: tuple[str, ...] | None = eqx.field(static=True)
    block: int = eqx.field(static=True)
    read: Callable[[Trajectory], PyTree] = eqx.field(static=True, default=series_of)
    solver: Any = None
    rows_last: bool = eqx.field(static=True, default=False)

    @property
    def is_family(self) -> bool:
        """Whether the runs have a solver of their own, and are not ODEs."""
        return not jax.tree.leaves(self.template, is_leaf=lambda node: isinstance(node, Model))[0].__is_ode__

    @property
    def piece(self) -> int:
        """The rows in one compiled call."""
        return max(self.block * _BLOCKS_IN_A_PIECE, _FEWEST_IN_A_PIECE)

    def watched(self, model: Model) -> tuple[str, ...] | None:
        """What is kept, and what must be checked besides."""
        return None if self.keep is None or not model.__is_ode__ else (*self.keep, *could_go_negative(model))

    def finish(self, model: Model, run: Trajectory) -> Solved:
        """Read a run with its status. One that failed reads as NaN."""
        kept = only_kept(model, run, self.keep)
        start = jnp.concatenate([jnp.ravel(size) for size in model.start().values()])
        status = jnp.where(start.min() < -1e-9 * start.max(), int(Status.NEGATIVE), run.status)
        values = jax.tree.map(lambda values: jnp.where(status == int(Status.OK), values, jnp.nan), self.read(kept))
        return Solved(values, run.error, status)


def block_size(model: Model) -> int:
    """How many runs of this model to vectorise together: a power of two, so that every lane computes alike."""
    widest = _CPU_BLOCK if on_cpu() else _GPU_BLOCK
    return 1 << max(0, (widest // math.prod(model.shape)).bit_length() - 1)


def first_pass(batch: Batch, rows: PyTree, count: Scalar) -> Solved:
    """The first `count` rows of a piece, on the coarsest grid. Pure, so it can be traced."""

    def solve(row: PyTree) -> Solved:
        model = batch.build(batch.template, row)
        if batch.solver is not None:
            return batch.finish(model, batch.solver(model, row, batch.times, batch.keep))
        return batch.finish(model, solve_coarsely(model, batch.times, batch.watched(model)))

    axis = -1 if batch.rows_last else 0

    @functools.partial(jax.jit, inline=True)  # traced once, for its shapes and for the loop
    def solve_block(block: PyTree) -> Solved:
        if batch.block > 1:
            return jax.vmap(solve, out_axes=axis)(block)
        # A block of one is not mapped, so its loops end on their own.
        return jax.tree.map(lambda values: jnp.moveaxis(values, 0, axis), jax.lax.map(solve, block))

    def block_of(first: Scalar) -> PyTree:
        return jax.tree.map(lambda column: jax.lax.dynamic_slice_in_dim(column, first, batch.block), rows)

    def add_block(index: Scalar, solved: Solved) -> Solved:
        def write(piece: Array, block: Array) -> Array:
            return jax.lax.dynamic_update_slice_in_dim(piece, block, index * batch.block, axis % piece.ndim)

        return jax.tree.map(write, solved, solve_block(block_of(index * batch.block)))

    shapes = solve_block.eval_shape(block_of(0))
    empty = jax.tree.map(lambda spec: jnp.zeros_like(spec).repeat(batch.piece // batch.block, axis), shapes)
    return jax.lax.fori_loop(0, (count + batch.block - 1) // batch.block, add_block, empty)


def finer_pass(batch: Batch, rows: PyTree, refinement: Scalar) -> Solved:
    """One block, on a grid `refinement` times finer."""

    def solve(row: PyTree) -> Solved:
        model = batch.build(batch.template, row)
        times, keep = batch.times, batch.watched(model)

        def on_grid(level: Scalar) -> Trajectory:
            if not has_events(model):
                return solve_refined(model, times.values, times.substeps(), level, keep=keep, batched=True)
            substeps, most = times.substeps() * level, times.substeps() * _MOST_REFINEMENT
            return solve_events(
                model,
                times.values,
                substeps,
                most_substeps=most,
                keep=keep,
                batched=True,
                in_halves=steps_in_halves(model),
            )

        return _checked_by_halving(batch, model, on_grid, refinement, SMOOTH_GAIN)

    return jax.vmap(solve)(rows)


def implicit_pass(batch: Batch, rows: PyTree, refinement: Scalar) -> Solved:
    """One block by implicit steps, `refinement` of them for each of the coarsest grid's."""

    def solve(row: PyTree) -> Solved:
        model, times = batch.build(batch.template, row), batch.times
        on_grid = functools.partial(
            solve_refined,
            model,
            times.values,
            times.substeps(),
            keep=batch.watched(model),
            batched=True,
            scheme="implicit",
        )
        return _checked_by_halving(batch, model, on_grid, refinement, STIFF_GAIN)

    return jax.vmap(solve)(rows)


def _checked_by_halving(
    batch: Batch, model: Model, on_grid: Callable[[Scalar], Trajectory], refinement: Scalar, gain: float
) -> Solved:
    rough = structure_of(model).rough
    runs = jax.lax.map(on_grid, jnp.maximum(1, refinement // np.array([1, 2, 4] if rough else [1, 2])))
    fine, coarse, coarsest = (take_rows(runs, at) for at in (0, 1, -1))
    earlier_gap = jnp.where(refinement < 4, np.inf, discrepancy(coarse, coarsest)) if rough else np.inf
    return batch.finish(model, with_status(fine, halving_error(discrepancy(fine, coarse), earlier_gap, rough, gain)))


def _stiffness(batch: Batch, rows: PyTree) -> Array:
    def one(row: PyTree) -> Array:
        model = batch.build(batch.template, row)
        return jnp.asarray(has_implicit_steps(model) and is_stiff(model, fastest_rate(model), batch.times.every))

    return jax.vmap(one)(rows)


def _build(batch: Batch, row: PyTree) -> Model:
    return eqx.filter(batch.build(batch.template, row), eqx.is_array)


def _finish(parts: tuple[Batch, Model, Trajectory]) -> Solved:
    batch, model, run = parts
    return batch.finish(model, run)


def solve_pieces(batch: Batch, rows: PyTree) -> Iterator[tuple[int, int, Solved]]:
    """The first row, the number of rows and the first pass of each piece, which is left on the device."""
    solve = compiled(first_pass, batch)
    begun = []
    for first in range(0, row_count(rows), batch.piece):
        piece = take_rows(rows, slice(first, first + batch.piece))
        count = row_count(piece)
        begun.append((first, count, solve(padded(piece, batch.piece), np.int32(count))))
        if begun[1:]:  # the device works on the next piece while the caller reads this one
            yield begun.pop(0)
    yield from begun


def layout_of_result(batch: Batch, rows: PyTree) -> Solved:
    """Arrays with no values, shaped and ordered in memory as two solved rows are."""
    solve = compiled(first_pass, batch)
    shapes = solve.func.eval_shape(*solve.args, padded(take_rows(rows, slice(1)), batch.piece), np.int32(0))  # type: ignore[attr-defined]
    if batch.rows_last:
        return jax.tree.map(lambda spec: np.moveaxis(np.empty((*spec.shape[:-1], 2), spec.dtype), -1, 0), shapes)
    return jax.tree.map(lambda spec: np.empty((2, *spec.shape[1:]), spec.dtype), shapes)


def missed(batch: Batch, error: Float[np.ndarray, " row"]) -> np.ndarray:
    """The rows that `solve_again` may yet bring within the tolerance."""
    return np.flatnonzero(~(error <= tolerance()) & (batch.solver is None))


def solve_again(batch: Batch, rows: PyTree, error: Float[np.ndarray, " row"]) -> Solved:
    """Rows that missed the tolerance: by implicit steps if stiff, on finer grids, then one by one and adaptively."""
    solved, indices = ResultTable(row_count(rows)), np.arange(row_count(rows))

    def refined(solve_block: Callable[..., Solved], indices: np.ndarray) -> np.ndarray:
        solve, refinement = compiled(solve_block, batch, long_body=solve_block is implicit_pass), 2
        while len(indices) and refinement <= _MOST_REFINEMENT:
            found = map_rows(solve, take_rows(rows, indices), batch.block, np.asarray(refinement))
            solved.write(indices, found)
            indices, refinement = indices[missed(batch, found.error)], 2 * refinement
        return indices

    if not batch.is_family:
        stiff = ~(error < 1)  # a stiff row's first pass blows up
        if stiff.any():
            stiff &= map_rows(compiled(_stiffness, batch), rows, batch.block)
        indices = np.append(refined(implicit_pass, indices[stiff]), refined(finer_pass, indices[~stiff]))
    for index in indices:
        model = build_one(batch, take_rows(rows, (index, ...)))
        run = solve_to_tolerance(model, batch.times, batch.watched(model))
        finished = compiled(_finish, (batch, model, run))()
        solved.write([index], jax.tree.map(lambda values: np.asarray(values)[None], finished))
    return solved.rows


def build_one(batch: Batch, row: PyTree) -> Model:
    """One row's model, with NumPy values."""
    with TRACING:
        static = eqx.filter_eval_shape(batch.build, batch.template, row)
    return eqx.combine(jax.tree.map(np.asarray, compiled(_build, batch)(row)), static)


def solve_rows(batch: Batch, rows: PyTree, into: ResultTable | None = None, offset: int = 0) -> Solved:
    """Every row to the tolerance, in NumPy, written `into` a table from row `offset` on."""
    table = into or ResultTable(row_count(rows))
    for first, count, solved in solve_pieces(batch, rows):
        if batch.rows_last:
            solved = jax.tree.map(lambda values: np.moveaxis(np.asarray(values), -1, 0), solved)
        table.write(slice(offset + first, offset + first + count), on_host(solved, count))
    solved = take_rows(table.rows, slice(offset, offset + row_count(rows)))
    if len(hard := missed(batch, solved.error)):
        write_rows(solved, hard, solve_again(batch, take_rows(rows, hard), solved.error[hard]))
    return solved
