"""Solving a chunk of runs at once, each to the tolerance.

Most rows pass on the coarsest grid. The rest are solved again, apart, so a hard row neither slows the
others nor changes their results.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from epijax.core.model import Model
from epijax.core.structure import structure_of
from epijax.core.trajectory import Trajectory
from epijax.solve.accuracy import SMOOTH_GAIN, discrepancy, judged, tolerance
from epijax.solve.fixed import solve_fixed, solve_refined
from epijax.solve.grid import Times, breaks_of
from epijax.solve.simulate import solve_to_tolerance

# Runs are vectorised in blocks that stay in the CPU's first-level cache; wide vectors gain a fifth.
_CPU_BLOCK = 64
_GPU_BLOCK = 16384
_COMPILER_OPTIONS = {"xla_cpu_prefer_vector_width": 512}
_MOST_REFINEMENT = 32


class Batch(eqx.Module):
    """What the runs of a batch share. `build(template, row)` gives one run's normalised model."""

    template: Any
    build: Callable[[Any, Any], Model] = eqx.field(static=True)
    times: Times = eqx.field(static=True)
    keep: tuple[str, ...] | None = eqx.field(static=True)
    block: int = eqx.field(static=True)

    def map(self, solve: Callable[[Model], Trajectory], rows: Any) -> Trajectory:
        """`solve` for each row. The number of rows is a multiple of `block`."""
        return jax.lax.map(lambda row: solve(self.build(self.template, row)), rows, batch_size=self.block)


def block_size(model: Model) -> int:
    """How many runs of this model to vectorise together."""
    widest = _CPU_BLOCK if jax.default_backend() == "cpu" else _GPU_BLOCK
    return max(1, widest // math.prod(model.shape))


def first_pass(batch: Batch, rows: Any) -> Trajectory:
    """Every row on the coarsest grid, with its error and status. Pure, so it can be traced."""
    times = batch.times.values

    def solve(model: Model) -> Trajectory:
        on_grid = functools.partial(solve_fixed, model, keep=batch.keep, batched=True)
        if structure_of(model).rough:  # two runs that agree prove nothing here: leave it to refinement
            return judged(on_grid(times, 1), np.inf)
        if batch.times.substeps() > 1 or len(breaks_of(model)) or len(times) < 8:
            half = -(-batch.times.substeps() // 2)
            run = on_grid(times, 2 * half)
            return judged(run, discrepancy(run, on_grid(times, half)) / SMOOTH_GAIN)
        run = on_grid(times, 1)
        return judged(run, discrepancy(_every_other(run), on_grid(times[::2], 1)) / SMOOTH_GAIN)

    return batch.map(solve, rows)


def _every_other(run: Trajectory) -> Trajectory:
    states = {name: values[::2] for name, values in run.states.items()}
    flows = {name: values[:-1:2] + values[1::2] for name, values in run.flows.items()}
    return dataclasses.replace(run, states=states, flows=flows)


_compiled_first_pass = eqx.filter_jit(first_pass, compiler_options=_COMPILER_OPTIONS)


@eqx.filter_jit(compiler_options=_COMPILER_OPTIONS)
def _finer_pass(batch: Batch, rows: Any, refinement: Any) -> Trajectory:
    def solve(model: Model) -> Trajectory:
        rough = structure_of(model).rough
        runs = jax.lax.map(
            lambda level: solve_refined(
                model, batch.times.values, batch.times.substeps(), level, keep=batch.keep, batched=True
            ),
            jnp.maximum(1, refinement // np.array([1, 2, 4] if rough else [1, 2])),
        )
        fine, coarse, coarsest = (jax.tree.map(lambda values, at=at: values[at], runs) for at in (0, 1, -1))
        gap = discrepancy(fine, coarse)
        if rough:
            return judged(
                fine, jnp.where(refinement < 4, np.inf, jnp.maximum(gap, discrepancy(coarse, coarsest) / 4))
            )
        return judged(fine, gap / SMOOTH_GAIN)

    return batch.map(solve, rows)


def take_rows(rows: Any, indices: Any) -> Any:
    """These rows of every array."""
    return jax.tree.map(lambda column: column[indices], rows)


def solve_first_pass(batch: Batch, rows: Any) -> Trajectory:
    """`first_pass`, compiled, as NumPy arrays."""
    return jax.tree.map(np.asarray, _compiled_first_pass(batch, rows))


def mend(batch: Batch, rows: Any, runs: Trajectory) -> None:
    """Solve again the rows that missed the tolerance, writing into `runs`. Hopeless rows become NaN."""

    def missed() -> np.ndarray:
        return np.flatnonzero(~(runs.error <= tolerance()))

    refinement = 2
    while len(indices := missed()) and refinement <= _MOST_REFINEMENT:
        for first in range(0, len(indices), batch.block):
            block = indices[first : first + batch.block]
            finer = _finer_pass(batch, take_rows(rows, np.resize(block, batch.block)), np.asarray(refinement))
            write_rows(runs, block, take_rows(jax.tree.map(np.asarray, finer), slice(len(block))))
        refinement *= 2
    for index in missed():
        model = batch.build(batch.template, take_rows(rows, (index, ...)))
        write_rows(runs, index, solve_to_tolerance(model, batch.times, batch.keep))


def write_rows(runs: Trajectory, where: Any, new: Trajectory) -> None:
    """Copy `new` into these rows of a batch of NumPy arrays."""
    targets, sources = (
        jax.tree.leaves((run.states, run.flows, run.error, run.status)) for run in (runs, new)
    )
    for target, source in zip(targets, sources, strict=True):
        target[where] = source
