"""Many runs of one model, a row of parameter values each."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from epijax.core.arrays import as_floats
from epijax.core.checks import is_abstract, prepare, require_model
from epijax.core.errors import EpijaxWarning, InputError, unknown_name
from epijax.core.model import Model
from epijax.core.parameters import with_parameters
from epijax.core.structure import structure_of
from epijax.core.threads import map_on_cores
from epijax.core.trajectory import Status, Trajectory
from epijax.solve.batch import Batch, block_size, mend, solve_first_pass, take_rows, write_rows
from epijax.solve.grid import Times
from epijax.solve.jumps import find_jumps, with_jumps
from epijax.solve.simulate import simulate

_BLOCKS_IN_A_CHUNK = 16


def sweep(
    model: Model,
    values: Mapping[str, Any],
    until: float,
    *,
    every: float = 1.0,
    keep: Sequence[str] | None = None,
) -> Trajectory:
    """Run a model once for each row of `values`, on every core, each run as accurate as `simulate`.

    Args:
        values: an array for each parameter to vary, all of one length; or a DataFrame.
        keep: the compartments and flows to return and to hold to the tolerance; by default all.

    Returns:
        A `Trajectory` with the row as each array's first axis. A run that failed is NaN and not `ok`.
    """
    times = Times.checked(until, every)
    require_model(model, "sweep")
    rows = _checked_rows(values)
    template = prepare(with_parameters(model, take_rows(rows, 0)), "sweep")
    kept = _checked_keep(template, keep)
    if is_abstract(template):
        runs = jax.vmap(lambda row: simulate(with_parameters(template, row), until, every=every))(rows)
        states, flows = (
            {k: v for k, v in part.items() if not kept or k in kept} for part in (runs.states, runs.flows)
        )
        return dataclasses.replace(runs, t=times.values, states=states, flows=flows)
    _check_extreme_rows(template, rows)
    template = with_jumps(template, find_jumps(template, times.until))
    runs = solve_rows(Batch(template, with_parameters, times, kept, block_size(template)), rows)
    _warn_of_failures(runs)
    return runs


def solve_rows(batch: Batch, rows: Any) -> Trajectory:
    """Every row, in chunks of one size so that the number of rows never recompiles."""
    count, size = len(jax.tree.leaves(rows)[0]), batch.block * _BLOCKS_IN_A_CHUNK

    def solve_chunk(first: int) -> Trajectory:
        chunk = solve_first_pass(
            batch, take_rows(rows, np.minimum(np.arange(first, first + size), count - 1))
        )
        return take_rows(chunk, slice(count - first))

    sample = solve_chunk(0)  # alone, so that it compiles once
    runs = jax.tree.map(lambda values: np.empty((count, *values.shape[1:]), values.dtype), sample)
    map_on_cores(
        lambda first: write_rows(runs, slice(first, first + size), solve_chunk(first) if first else sample),
        range(0, count, size),
    )
    mend(batch, rows, runs)
    return dataclasses.replace(runs, t=batch.times.values)


def _checked_rows(values: Any) -> dict[str, Any]:
    if not hasattr(values, "keys") or not len(values.keys()):
        raise InputError(
            f"values must be a dict of arrays by parameter, such as {{'beta': betas}}; got {values!r}."
        )
    rows = {}
    for name, column in values.items():
        try:
            rows[name] = as_floats(column)
        except (TypeError, ValueError):
            raise InputError(f"The values of {name} must be an array of numbers; got {column!r}.") from None
    lengths = {name: len(column) if column.ndim else "a scalar" for name, column in rows.items()}
    if len(set(lengths.values())) > 1 or set(lengths.values()) & {0, "a scalar"}:
        raise InputError(
            f"sweep goes row by row, so values must be arrays of one length above 0; got {lengths}."
        )
    return rows


def _checked_keep(model: Model, keep: Sequence[str] | None) -> tuple[str, ...] | None:
    if keep is None:
        return None
    kept = (keep,) if isinstance(keep, str) else tuple(dict.fromkeys(keep))
    known = [*model.compartments, *structure_of(model).flows]
    for name in kept or [None]:
        if name not in known:
            raise unknown_name("compartment or flow", name, known, where="keep")
    return kept


def _check_extreme_rows(template: Model, rows: Mapping[str, np.ndarray]) -> None:
    """Check the rows that hold each parameter's least and greatest value; a NaN counts as both."""
    suspects = set()
    for name, column in rows.items():
        is_plain = "." not in name and name != "population"
        if not is_plain or not 0 < column.min() <= column.max() < np.inf:
            suspects |= {int(pick(column)) // column[0].size for pick in (np.argmin, np.argmax)}
    for index in sorted(suspects):
        try:
            prepare(with_parameters(template, take_rows(rows, index)), "sweep")
        except InputError as error:
            raise InputError(f"Row {index}: {error}") from None


def _warn_of_failures(runs: Trajectory) -> None:
    failed = np.flatnonzero(~runs.ok)
    if len(failed):
        reason = Status(runs.status[failed[0]]).name.lower().replace("_", " ")
        message = (
            f"{len(failed):,} of {len(runs.status):,} runs failed; the first is row {failed[0]} ({reason}). "
            "Select the others with runs.ok."
        )
        warnings.warn(message, EpijaxWarning, stacklevel=3)
