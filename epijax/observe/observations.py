"""What was observed, and what a run of the model expects of it."""

import abc
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from epijax.core.arrays import along_first_axis
from epijax.core.checks import positive_number
from epijax.core.errors import EpijaxWarning, InputError, unknown_name
from epijax.core.model import Model, Parameter
from epijax.core.schedules import is_schedule
from epijax.core.structure import structure_of
from epijax.core.trajectory import Trajectory
from epijax.core.unknown import Unknown, is_unknown
from epijax.data.intervals import as_intervals
from epijax.observe.noise import SMALLEST_MEAN, NegativeBinomial, Noise
from epijax.observe.timeline import Layout


class WeekdayEffect(Unknown):
    """Seven reporting factors with mean 1, Monday first: 7 softmax(w), with w ~ Normal(0, `scale`)."""

    scale: Any = 0.3

    def realise(self, name: str, horizon: float) -> Any:
        logits = numpyro.sample(f"{name}.logits", dist.Normal(0.0, self.scale).expand([7]).to_event(1))
        return numpyro.deterministic(name, 7 * jax.nn.softmax(logits))


class Observation(eqx.Module):
    """The part that `Incidence` and `Prevalence` share."""

    source: str = eqx.field(static=True)
    name: str = eqx.field(static=True)
    data: Any = eqx.field(repr=False)
    start: Any
    noise: Noise
    ascertainment: Parameter
    weekday: Any

    def __init__(
        self,
        source: str,
        data: Any,
        *,
        noise: Noise | None = None,
        ascertainment: Parameter = 1.0,
        weekday: Any = False,
        every: float | None = None,
        start: float = 0.0,
        name: str | None = None,
    ) -> None:
        if not isinstance(source, str):
            raise InputError(f"{type(self).__name__} takes a name first, then the data; got {type(source).__name__}.")
        self.source = source
        self.name = name or source
        self.data = as_intervals(data, self.name, None if every is None else positive_number("every", every))
        self.start = start and positive_number("start", start)
        self.noise = NegativeBinomial() if noise is None else noise
        self.ascertainment = ascertainment
        self.weekday = WeekdayEffect() if weekday is True else None if weekday is False else weekday
        self._check_settings()
        self._check_data()

    def _check_settings(self) -> None:
        if not isinstance(self.noise, Noise):
            raise InputError(f"noise must be such as ej.Poisson() or ej.NegativeBinomial(); got {self.noise!r}.")
        known = not (is_unknown(self.ascertainment) or callable(self.ascertainment))
        if known and not np.all((np.asarray(self.ascertainment) > 0) & np.isfinite(self.ascertainment)):
            raise InputError(f"ascertainment must be above 0; got {self.ascertainment!r}.")
        given = self.weekday is not None and not is_unknown(self.weekday)
        if given and (np.shape(self.weekday) != (7,) or not np.all(np.asarray(self.weekday) >= 0)):
            raise InputError(f"weekday must be True, or seven factors from Monday on; got {self.weekday!r}.")

    def _check_data(self) -> None:
        values = self.data.values
        if np.isnan(values).all():
            raise InputError(f"The data for {self.name!r} must hold at least one value; all {values.size} are missing.")
        rule = "not negative" if self.noise.allows_zero else f"above 0 for {type(self.noise).__name__} noise"
        bad = np.isinf(values) | (values < 0 if self.noise.allows_zero else values <= 0)
        for place in np.argwhere(bad)[:1]:
            raise InputError(
                f"The data for {self.name!r} must be finite and {rule}; got {values[tuple(place)]:g} "
                f"{self.data.label(place[0])}. Use NaN for a missing value."
            )
        if self.noise.for_counts and np.nanmax(np.abs(values - np.round(values))) > 1e-6:
            message = (
                f"The data for {self.name!r} are not whole numbers, but {type(self.noise).__name__} noise is for "
                "counts. If they are rates or averages, the uncertainty will be wrong."
            )
            warnings.warn(message, EpijaxWarning, stacklevel=4)

    def check_against(self, model: Model) -> None:
        """Refuse an observation of something that the model lacks."""
        groups, shape = self.data.values.shape[1:], self._shape_in(model)
        if groups not in ((), shape):
            raise InputError(
                f"The data for {self.name!r} must be one series, or have a column for each group; "
                f"got shape {self.data.values.shape} for groups of shape {shape}."
            )

    def expected(self, run: Trajectory, times: np.ndarray, layout: Layout) -> Any:
        """The expected value of each row, for an observation whose priors have been given values."""
        by_cell = self._by_cell(run)
        if is_schedule(self.ascertainment):
            seen = self.ascertainment.tabulate((times[:-1] + times[1:]) / 2)
        else:
            seen = jnp.asarray(self.ascertainment)[None]
        by_cell *= along_first_axis(seen, by_cell)
        if self.weekday is not None:
            by_cell *= along_first_axis(jnp.asarray(self.weekday)[layout.weekday_of_cell], by_cell)
        by_cell = by_cell.sum(axis=tuple(range(layout.values.ndim, by_cell.ndim)))
        return self._by_row(by_cell, layout)

    def log_likelihood(self, expected: Any, layout: Layout, stop: Any) -> Any:
        """The log likelihood of each row; 0 for those that are missing or end after `stop`."""
        counted = layout.observed & along_first_axis(layout.ends <= stop, layout.observed)
        mean = jnp.where(counted, jnp.maximum(expected, SMALLEST_MEAN), 1.0)
        return jnp.where(counted, self.noise.log_prob(layout.values, mean), 0.0)

    @abc.abstractmethod
    def _shape_in(self, model: Model) -> tuple[int, ...]: ...

    @abc.abstractmethod
    def _by_cell(self, run: Trajectory) -> Any: ...

    @abc.abstractmethod
    def _by_row(self, by_cell: Any, layout: Layout) -> Any: ...


class Incidence(Observation):
    """Counts of people who moved along a flow in each interval, such as new cases.

    Args:
        source: the flow's name.
        data: a Series whose dates (or numbers) are the last day of each interval, or a plain array. NaN is
            missing. One series is compared with the sum over groups; a DataFrame, group by group.
        noise: `NegativeBinomial()` by default.
        ascertainment: the share that is reported: a number, a prior or a schedule.
        weekday: True to estimate a factor for each day of the week, or seven factors from Monday on.
        every: the length of each interval, where the index does not tell it. 1 for a plain array.
        start: the model time at which the first interval begins, to start the model before the data.
        name: the prefix of this observation's parameters in a result; by default `source`.
    """

    def _check_data(self) -> None:
        super()._check_data()
        if self.data.skipped:
            message = (
                f"The data for {self.name!r} skip {self.data.skipped} interval(s), which are taken as missing: "
                f"neither zero, nor part of the next count. Each count covers {self.data.regular:g} time unit(s)."
            )
            warnings.warn(message, EpijaxWarning, stacklevel=4)

    def _shape_in(self, model: Model) -> tuple[int, ...]:
        flows = structure_of(model).flows
        if self.source not in flows:
            raise unknown_name("flow", self.source, flows, where="Incidence")
        return flows[self.source].shape

    def _by_cell(self, run: Trajectory) -> Any:
        return run.flow(self.source)

    def _by_row(self, by_cell: Any, layout: Layout) -> Any:
        return jax.ops.segment_sum(by_cell, layout.row_of_cell, len(layout.values))


class Prevalence(Observation):
    """The size of a compartment at the end of each interval, such as patients in bed.

    It takes the arguments of `Incidence`, with a compartment's name as `source`.
    """

    def _shape_in(self, model: Model) -> tuple[int, ...]:
        if self.source not in model.compartments:
            raise unknown_name("compartment", self.source, model.compartments, where="Prevalence")
        return model.shape

    def _by_cell(self, run: Trajectory) -> Any:
        return run[self.source][1:]

    def _by_row(self, by_cell: Any, layout: Layout) -> Any:
        return by_cell[layout.last_cell]
