"""Observations, one cell of time after another.

`Observation.expected` reads a whole run. A particle has no run, only its present, so it carries what the past has left
to report: the events still delayed, and the total so far of the row that is open.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from epijax.core.parameters import with_parameters
from epijax.core.schedules import value_at
from epijax.core.trajectory import Trajectory
from epijax.core.transforms.rewiring import changed
from epijax.observe.convolution import spread_forward
from epijax.observe.delays import Delay, delayed
from epijax.observe.noise.base import SMALLEST_MEAN
from epijax.observe.noise.samples import SampleNoise
from epijax.observe.observations import Observation, _by_column
from epijax.observe.timeline import Layout
from epijax.runtime.arrays import Array, Scalar, along_first_axis
from epijax.runtime.errors import InputError

_BY_ROW = ("values", "ends", "terms", "log_constant")
_NOTHING = 1e-12  # a share in a sample is floored above 0
_FROM_THE_FLOOR = np.log(SMALLEST_MEAN) / 2  # a log likelihood that only the floor on the mean keeps finite


class Stream(NamedTuple):
    """One series, by cell of time.

    Attributes:
        ending: the row that ends with each cell, or -1.
        rules_out_none: for each value, whether it cannot come of an expected 0.
        lags: how many cells its delay spans; 0 without one.
    """

    layout: Layout
    ending: Int[Array, " time"]
    rules_out_none: Bool[Array, "row *column"]
    lags: int

    @classmethod
    def of(cls, seen: Observation, layout: Layout, lags: int) -> "Stream":
        """The stream of an observation that still has its data."""
        rows = len(seen.data.ends)
        ending = np.full(len(layout.row_of_cell), -1, np.int32)
        ending[layout.last_cell[:rows]] = np.arange(rows)
        positive = np.zeros(layout.values.shape, bool)
        positive[:rows] = (seen.data.reports().low > 0) & (not seen.noise.allows_negative)
        return cls(layout, ending, positive, lags)

    def is_observed(self, cell: Scalar) -> jax.Array:
        """Whether a row with a value ends with this cell."""
        row = jnp.asarray(self.ending)[cell]
        return (row >= 0) & jnp.asarray(self.layout.observed)[row].any()

    def events(self, seen: Observation, run: Trajectory) -> Float[Array, "*group"]:
        """What is measured in a run of one interval, before any delay."""
        by_part = [changed(seen, source=part).quantity(run) for part in seen.parts]
        by_cell = jnp.stack(by_part, axis=1) if by_part else seen.quantity(run)
        return (by_cell if jnp.ndim(value_at(seen.ascertainment, 0.0)) else _by_column(by_cell, self.layout))[0]

    def chances(self, delay: Delay, width: float) -> Float[Array, " lag"]:
        """The chance of a report at each lag."""
        later = (self.layout.lags or delay.on_grid(self.lags, width)).later[: self.lags]
        return jnp.maximum(-jnp.diff(later, prepend=1.0), 0.0)

    def history(self, delay: Delay, events: Float[Array, "lag *group"], width: float) -> Float[Array, "lag *group"]:
        """What is yet to be reported of the time before t = 0, given the `events` that are expected after it."""
        with_history = delayed(events, delay.on_grid(self.lags, width), self.lags)
        return jnp.maximum(with_history - spread_forward(events, self.chances(delay, width)), 0.0)

    def added(
        self, seen: Observation, total: Float[Array, "*column"], due: Float[Array, "*group"], cell: Scalar, width: float
    ) -> Float[Array, "*column"]:
        """The expected value of the open row, once it has what falls `due` in this cell."""
        layout = self.layout
        share = jnp.asarray(value_at(seen.ascertainment, width * (cell + seen._moments(np.array([0.0, 1.0]))[0])))
        value = due * along_first_axis(share, due)
        if share.ndim:
            value = _by_column(value[None], layout)[0]
        if seen.background is not None:
            value += width * seen.background
        if seen.weekday is not None:
            value *= jnp.asarray(seen.weekday)[jnp.asarray(layout.weekday_of_cell)[cell]]
        if not seen.accumulates:
            return value
        row = jnp.asarray(layout.row_of_cell)[cell]
        if seen.truncation is not None:
            if layout.reported is None:
                only_this = layout._replace(last_seen=layout.last_seen - cell, row_of_cell=row[None])
                reported = seen._reported(seen.truncation, only_this, width)[0]
            else:
                reported = jnp.asarray(layout.reported)[cell]
            value *= jnp.where(jnp.asarray(layout.observed)[row], reported, 1.0)
        return total + jnp.where(row < len(layout.values), value, 0.0)

    def closes(self, cell: Scalar) -> jax.Array:
        """Whether the open row is reported as this cell ends. A closed day's cases wait for the next report."""
        return jnp.asarray(self.ending)[cell] == jnp.asarray(self.layout.row_of_cell)[cell]

    def expected(
        self, seen: Observation, total: Float[Array, "*column"], living: Float[Array, "*group"], cell: Scalar
    ) -> Float[Array, "*column"]:
        """The expected value of the row that ends with this cell."""
        total = jnp.where(self.closes(cell), total, 0.0) if seen.accumulates else total
        noise = self._of_row(seen, cell)[0].noise
        if not isinstance(noise, SampleNoise):
            return total
        return noise.positives(total[None], along_first_axis(_by_column(living[None], self.layout), total[None]))[0]

    def log_likelihood(self, seen: Observation, expected: Float[Array, "*column"], cell: Scalar) -> jax.Array:
        """That of the row that ends with this cell. Unlike an ODE, a particle can expect exactly nothing."""
        seen, layout = self._of_row(seen, cell)
        parts = seen, expected[None], layout
        if layout.log_constant is not None and layout.nodes is None:  # these hold in float32, whose logarithms are fast
            parts = jax.tree.map(lambda x: x.astype(np.float32) if eqx.is_inexact_array(x) else x, parts)
        values = parts[0].log_likelihood(*parts[1:], np.inf).astype(float)
        if values.shape != layout.values.shape:
            raise InputError(f"A particle filter takes one row at a time, so {seen.name!r} cannot have noise by row.")
        is_ruled_out = jnp.asarray(self.rules_out_none)[jnp.asarray(self.ending)[cell]] & (expected <= _NOTHING)
        if not isinstance(seen.noise, SampleNoise):  # a user's noise may add counts of its own
            is_ruled_out &= values[0] < _FROM_THE_FLOOR
        return jnp.where(is_ruled_out & layout.observed[0], -jnp.inf, values[0]).sum()

    def _of_row(self, seen: Observation, cell: Scalar) -> tuple[Observation, Layout]:
        whole, row = self.layout, jnp.asarray(self.ending)[cell]

        def picked(values: Array | None, axis: int = 0) -> jax.Array | None:
            return None if values is None else jax.lax.dynamic_slice_in_dim(values, jnp.maximum(row, 0), 1, axis)

        by_row = {name: picked(getattr(whole, name)) for name in _BY_ROW}
        by_node = {name: picked(getattr(whole, name), 1) for name in ("nodes", "log_weights")}
        layout = whole._replace(observed=(jnp.asarray(whole.observed)[row] & (row >= 0))[None], **by_row, **by_node)
        if isinstance(seen.noise, SampleNoise):
            seen = with_parameters(seen, {"noise.tested": picked(seen.noise.tested)})
        return seen.for_reports(layout), layout
