"""How far a run can be trusted.

The error is estimated from two whole runs, one with twice the step of the other. Unlike a solver's
estimate for one step, that sees errors which an epidemic's growth has multiplied. For a method of order p,

    error of y(h) = |y(h) - y(2 h)| / (2**p - 1)

to leading order (Richardson; see Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I, II.4).
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from epijax.core.trajectory import Status, Trajectory
from epijax.runtime.arrays import Array, Scalar, float_type, is_traced, namespace
from epijax.runtime.threads import on_cpu

# Halving the step divides a fifth-order error by 32. Taking only 8 leaves room for coarse grids.
SMOOTH_GAIN = 8.0
# For RODAS it is 16, but in a stiff model the order can fall from 4 to 2.
STIFF_GAIN = 3.0
_WIDE = 64


def tolerance() -> float:
    """The largest error allowed, as a fraction of a compartment's peak. float32 cannot hold 1e-5."""
    return 1e-5 if float_type() == np.float64 else 1e-3


class _Range(NamedTuple):
    """Each group's extremes over time, and its sum, which shows a NaN that XLA's max may pass over."""

    lowest: Any
    highest: Any
    total: Any

    def peaks(self, floor: Scalar) -> Scalar | Float[Array, "*group"]:
        """Each group's peak, but not so small that rounding in an empty group would count as error."""
        xp = namespace(self, floor)
        peaks = xp.maximum(self.highest, -self.lowest)
        return xp.maximum(peaks, xp.maximum(1e-6 * peaks.max(), floor))


def _range(values: Float[Array, "time *group"], batched: bool = False) -> _Range:
    if isinstance(values, np.ndarray):  # NumPy's max does show a NaN
        highest = values.max(axis=0)
        return _Range(lowest := values.min(axis=0), highest, lowest + highest)
    if not (is_traced(values) and (batched or values[0].size >= _WIDE) and on_cpu()):
        return _Range(values.min(axis=0), values.max(axis=0), values.sum(axis=0))

    # Over wide rows, XLA's three reductions take 2 to 10 times as long as this one loop.
    def add(known: _Range, row: Array) -> tuple[_Range, None]:
        return _Range(jnp.minimum(known.lowest, row), jnp.maximum(known.highest, row), known.total + row), None

    rows = jax.lax.stop_gradient(values).reshape(len(values), *([-1] if values.ndim > 1 else []))
    return jax.lax.scan(add, _Range(rows[0], rows[0], jnp.zeros_like(rows[0])), rows)[0]


def _floor(run: Trajectory) -> Scalar:
    xp = namespace(run)
    people = sum(xp.abs(values[0]).sum() for values in run.states.values())
    return people * np.finfo(float_type()).eps / tolerance() + np.finfo(float_type()).tiny


def extremes(run: Trajectory) -> Trajectory:
    """A run in NumPy cut down to three rows that have the same peaks: its first values, its lowest and its highest."""
    states, flows = jax.tree.map(lambda own: np.stack([own[0], *_range(own)[:2]]), (run.states, run.flows))
    return dataclasses.replace(run, states=states, flows=flows)


def discrepancy(run: Trajectory, other: Trajectory, *, batched: bool = False, like: Trajectory | None = None) -> Scalar:
    """The largest gap between two runs, as a fraction of the peak of the compartment or flow it is in.

    The peaks are those of `run`, or of one that it is `like`.
    """
    xp, like = namespace(run, other), run if like is None else like
    floor, gaps, finite = _floor(like), [], True
    for values, others, sizes in zip(
        *(jax.tree.leaves((own.states, own.flows)) for own in (run, other, like)), strict=True
    ):
        apart = _range(values - others, batched)
        gaps.append((xp.maximum(apart.highest, -apart.lowest) / _range(sizes, batched).peaks(floor)).max())
        finite &= xp.isfinite(apart.total.sum())
    gap = xp.where(finite, xp.stack(gaps).max(), np.inf)
    if run.switches and other.switches:  # if a rule stops both runs, a finer step will not help
        gap = xp.where((_stopped_by(run) > 0) & (_stopped_by(run) == _stopped_by(other)), 0.0, gap)
    return gap


def relative_gap(run: Trajectory, gaps: Mapping[str, Scalar]) -> Scalar:
    """The `discrepancy` with a run that is at most these `gaps` away, in each compartment and flow."""
    floor, series = _floor(run), {**run.states, **run.flows}
    shares = jnp.stack([own / _range(series[name]).peaks(floor) for name, own in gaps.items()])
    gap = jnp.where(jnp.isfinite(shares.sum()), shares.max(), np.inf)
    return jnp.where(_stopped_by(run) > 0, 0.0, gap)


def _stopped_by(run: Trajectory) -> Scalar:
    """The `Status` with which a trigger stopped the run, or 0."""
    return namespace(run).stack([own.status.max() for own in run.switches.values()]).max()


def halving_error(gap: Scalar, earlier_gap: Scalar, rough: bool, gain: float = SMOOTH_GAIN) -> Scalar:
    """A run's error, from its gap to the run with twice its step, and that run's gap to the next coarser.

    Across a kink two runs can agree by luck, so for a `rough` model three must, and no order of accuracy is assumed.
    """
    return namespace(gap, earlier_gap).maximum(gap, earlier_gap / 4) if rough else gap / gain


def status_of(run: Trajectory, error: Scalar = 0.0, *, batched: bool = False) -> Int[Array, ""]:
    """The `Status` of a run with this estimated error."""
    xp = namespace(run, error)
    states, flows = ([_range(values, batched) for values in kind.values()] for kind in (run.states, run.flows))
    finite, floor, negative = xp.isfinite(sum(own.total.sum() for own in states + flows)), _floor(run), np.False_
    for own in states:
        negative |= (own.lowest < -tolerance() * own.peaks(floor)).any()
    status = xp.where(error <= tolerance(), xp.where(negative, Status.NEGATIVE, Status.OK), Status.INACCURATE)
    return with_any_stop(run, xp.where(finite, status, Status.NOT_FINITE))


def with_any_stop(run: Trajectory, status: Int[Array, ""]) -> Int[Array, ""]:
    """The `Status` with which a trigger stopped the run, or else this one."""
    xp = namespace(run, status)
    return xp.asarray(xp.where(_stopped_by(run) > 0, _stopped_by(run), status) if run.switches else status, np.int32)


def with_status(run: Trajectory, error: Scalar, *, batched: bool = False) -> Trajectory:
    """The run with its error and status filled in."""
    error = jax.lax.stop_gradient(jnp.asarray(error, float))
    return dataclasses.replace(
        run, error=error, status=jnp.asarray(status_of(jax.lax.stop_gradient(run), error, batched=batched))
    )


def void_if_unsolved(run: Trajectory) -> Trajectory:
    """NaN in place of values that missed the tolerance, for callers that cannot raise an error."""
    factor = jnp.where(run.error <= tolerance(), 1.0, jnp.nan)  # a product, so that gradients are NaN too
    states, flows = jax.tree.map(lambda values: values * factor, (run.states, run.flows))
    switches = {name: dataclasses.replace(own, times=own.times * factor) for name, own in run.switches.items()}
    return dataclasses.replace(run, states=states, flows=flows, switches=switches)
