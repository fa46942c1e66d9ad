"""Choosing a large model's steps, which may each span several outputs. The model's values must be known.

An adaptive run chooses the steps, and a second run halves each. Their gap estimates the error, as on a fixed grid. For
a fit or a plan the steps are then frozen, as few as will hold the tolerance, for `steppers.spanning` to replay.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PyTree

from epijax.core.events.pulse import has_events
from epijax.core.model import Model
from epijax.core.schedules import Ramp, Seasonal, Spline, schedules_in
from epijax.core.trajectory import Trajectory
from epijax.core.validation.structure import structure_of
from epijax.runtime.arrays import as_floats
from epijax.runtime.kernels import Kernel
from epijax.runtime.trees import changed
from epijax.solve.accuracy import discrepancy, extremes, halving_error, status_of, tolerance
from epijax.solve.steppers.dense import Taken, solve_densely
from epijax.solve.steppers.field import Keep
from epijax.solve.steppers.grid import Times, breaks_of, make_grid
from epijax.solve.steppers.spanning import cuts_by_effort
from epijax.solve.steppers.tsit5 import ORDER

LONGEST_SPAN = 6
_FEWEST_CELLS = 256  # in a smaller model, an output costs about as much as a step
_PARTS = (2, 4, 8)
_ROOM = 4  # adaptive steps for each of the fixed grid's
_STEP_TOLERANCE = 3.0  # times the run's: halving such steps is then usually just enough
_AIM = 0.7  # of the tolerance, which leaves a margin for other draws


def is_large(model: Model) -> bool:
    """Whether a normalised model is a plain system of ODEs with enough groups to gain from long steps."""
    cells = len(model.compartments) * math.prod(model.shape)
    return cells >= _FEWEST_CELLS and model.__is_ode__ and not has_events(model)


def hides_nothing(model: Model) -> bool:
    """Whether no short pulse can lie between breaks, as one may in a user's own function or schedule."""

    def is_plain(tree: PyTree) -> bool:
        return all(
            own.piecewise_constant or (type(own) in (Ramp, Spline, Seasonal) and is_plain(list(vars(own).values())))
            for own in schedules_in(tree)
        )

    return is_plain(model) and not structure_of(model).opaque_in_time


class _Runs:
    """The runs of one model, which share their compiled code."""

    def __init__(self, model: Model, times: Times, keep: Keep) -> None:
        self._knots = np.asarray(make_grid(model, np.array([0.0, times.until])).edges)
        self._room = _ROOM * (len(times.values) * times.substeps() + len(breaks_of(model)))
        fixed = (model, times, keep and tuple(keep))
        self._solve = Kernel(solve_densely, fixed, *self._arguments(self._knots, 0), lengthy=True)

    def adaptive(self) -> tuple[Trajectory, Taken] | None:
        """The run and its steps, unless it takes too many."""
        run, taken, finished = self._solve(*self._arguments(self._knots, 0))
        edges, lengths, count = jax.device_get(taken)
        return (run, Taken(edges[: count + 1], lengths[:count], count)) if finished else None

    def on(self, edges: Float[np.ndarray, " edge"], parts: int) -> Trajectory:
        """The run that cuts each of these steps into equal parts."""
        return self._solve(*self._arguments(np.union1d(as_floats(edges), as_floats(self._knots)), parts))[0]

    def _arguments(self, edges: Float[np.ndarray, " edge"], parts: int) -> tuple[Any, ...]:
        padded = as_floats(np.pad(edges, (0, self._room - len(edges))))
        return padded, np.int32(len(edges) - 1), np.int32(parts), as_floats(_STEP_TOLERANCE * tolerance())


def _in_numpy(run: Trajectory) -> Trajectory:
    """On a CPU this copies nothing. NumPy compares two runs in a third of XLA's time, with nothing to compile."""
    return jax.tree.map(np.asarray, run)


def solve_in_long_steps(model: Model, times: Times, keep: Keep) -> Trajectory | None:
    """A run within the tolerance, with its status; None if the model needs another solver."""
    with jax.core.eval_context():  # the outcome is needed now, even under jit
        runs = _Runs(model, times, keep)
        if (found := runs.adaptive()) is None:
            return None
        (coarse, taken), earlier_gap = found, np.inf
        for parts in _PARTS:
            run = runs.on(taken.edges, parts)
            outline = extremes(fine := _in_numpy(run))
            gap = float(discrepancy(fine, _in_numpy(coarse), like=outline))
            if (error := halving_error(gap, earlier_gap, structure_of(model).rough)) <= tolerance():
                error, status = jax.device_put((as_floats(error), status_of(outline)))
                return changed(run, error=error, status=status)
            coarse, earlier_gap = run, gap
    return None


def place_steps(models: Sequence[Model], times: Times, keep: Keep, least: int = 0) -> tuple[float, ...] | None:
    """The ends of the fewest steps, but about `least` or more, that hold each of these models to the tolerance.

    Steps are shortest where any of the models' adaptive runs needs them so. None if a step for each output would do
    about as well.
    """
    each, grid = [_Runs(model, times, keep) for model in models], times.values
    needs = np.zeros(len(grid) - 1)
    for runs in each:
        if (found := runs.adaptive()) is None:
            return None
        edges, lengths, _ = found[1]
        due = np.append(0.0, np.cumsum(np.diff(edges) / lengths))
        needs = np.maximum(needs, np.diff(np.interp(grid, edges, due)))
    breaks, scale = np.asarray(breaks_of(models[0])), 1.0
    for trial in range(6):
        effort = np.append(0.0, np.cumsum(np.maximum(scale * needs, 1 / LONGEST_SPAN)))
        cuts = cuts_by_effort(breaks, grid, effort)
        if len(cuts) > 0.8 * len(grid) * times.substeps():
            return None
        error = max(float(discrepancy(*(_in_numpy(runs.on(cuts, parts)) for parts in (2, 1)))) for runs in each)
        if trial and error <= _AIM * tolerance() and len(cuts) >= least:
            return tuple(cuts.tolist())
        change = np.clip((error / (0.9 * _AIM * tolerance())) ** (1 / ORDER), 0.8, 2.0)
        scale *= max(change, least / len(cuts), 1.05 if trial else 0.0)
    return None
