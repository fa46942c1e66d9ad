"""The cheapest run that still has an estimate of its error."""

import dataclasses
import functools
from collections.abc import Sequence

from epijax.core.model import Model
from epijax.core.trajectory import Trajectory
from epijax.solve.accuracy import SMOOTH_GAIN, discrepancy, judged
from epijax.solve.fixed import solve_fixed
from epijax.solve.grid import Times, breaks_of


def solve_coarsely(model: Model, times: Times, keep: Sequence[str] | None) -> Trajectory:
    """A smooth ODE model at about one step per unit of time, judged against a run with half as many."""
    on_grid = functools.partial(solve_fixed, model, keep=keep, batched=True)
    if times.substeps() > 1 or len(breaks_of(model)) or len(times.values) < 8:
        half = -(-times.substeps() // 2)
        run = on_grid(times.values, 2 * half)
        return judged(run, discrepancy(run, on_grid(times.values, half)) / SMOOTH_GAIN)
    run = on_grid(times.values, 1)
    return judged(run, discrepancy(_every_other(run), on_grid(times.values[::2], 1)) / SMOOTH_GAIN)


def _every_other(run: Trajectory) -> Trajectory:
    states = {name: values[::2] for name, values in run.states.items()}
    flows = {name: values[:-1:2] + values[1::2] for name, values in run.flows.items()}
    return dataclasses.replace(run, states=states, flows=flows)
