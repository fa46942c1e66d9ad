"""Control parameterisation: from a few decision variables to a level u(t), and from u(t) to a changed model.

The level is piecewise constant: on fixed intervals, or in one block whose start and length are variables too.
"""

import abc

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from epijax.core.model import Model
from epijax.core.parameters import get_parameter, with_parameters
from epijax.core.schedules import Schedule, Steps, Tabulated
from epijax.runtime.arrays import Array, along_first_axis, as_floats, namespace
from epijax.runtime.errors import InputError
from epijax.runtime.trees import changed

Values = Float[Array, "..."]
"""One control's decision variables, in its parameterisation's `shape`."""
Pieces = tuple[Float[Array, "edge ..."], Float[Array, "piece ..."]]
"""The times at which a level changes, and the level between them. It is 0 outside."""


class Level(Steps):
    """A control's level over time. It need not report the jumps on which the solver lands anyway."""

    reported: tuple[float, ...] | None = eqx.field(static=True, default=None, kw_only=True)

    def breaks(self) -> list[Array]:
        return super().breaks() if self.reported is None else [np.array(self.reported)]

    def is_past(self, since: float) -> Array:
        """Which of the values hold before the control starts, or in stretches that end by the time `since`."""
        return namespace(self).concatenate([np.array([True]), self.at[1:] <= since, np.array([False])])


class Adjusted(Tabulated):
    """A parameter times `factor`, or plus it. A factor by group runs along the parameter's first axes."""

    original: Array | Schedule
    factor: Level
    adds: bool = eqx.field(static=True)

    @property
    def piecewise_constant(self) -> bool:
        return not isinstance(self.original, Schedule) or self.original.piecewise_constant

    def tabulate(self, times: Float[Array, " time"]) -> Float[Array, "#time ..."]:
        given, factor = self.original, self.factor.tabulate(times)
        original = given.tabulate(times) if isinstance(given, Schedule) else as_floats(given)[None]
        original, factor = along_first_axis(original, factor), along_first_axis(factor, original)
        return original + factor if self.adds else original * factor


class Effect(eqx.Module):
    """What a control's level does to a model.

    Attributes:
        held: the level that the model already reflects, and at which the effect is therefore nil.
    """

    held: Array = eqx.field(default_factory=lambda: as_floats(0.0), kw_only=True)

    @abc.abstractmethod
    def apply(self, model: Model, level: Level) -> Model:
        """The model under this level."""

    def __call__(self, model: Model, level: Level, since: float) -> Model:
        """The same, with no effect before the control starts, nor in stretches that end by the time `since`."""
        is_past = along_first_axis(level.is_past(since), level.values)
        return self.apply(model, changed(level, values=namespace(self, level).where(is_past, self.held, level.values)))


class OnParameter(Effect):
    """Multiplies a parameter by `1 + slope * level`; with no slope, adds the level to it."""

    parameter: str = eqx.field(static=True)
    slope: float = eqx.field(static=True)

    def __check_init__(self) -> None:
        if np.any(1 + self.slope * self.held <= 0):
            raise InputError(
                f"The level in force on {self.parameter} must be below 1, or its value without it is unknown; got 1."
            )

    def apply(self, model: Model, level: Level) -> Model:
        change = level.values - self.held
        factor = 1 + self.slope * change / (1 + self.slope * self.held) if self.slope else change
        adjusted = Adjusted(get_parameter(model, self.parameter), changed(level, values=factor), not self.slope)
        return with_parameters(model, {self.parameter: adjusted})


class Parameterisation(eqx.Module):
    """A control as decision variables of the shape `shape`, for one model and horizon."""

    name: str = eqx.field(static=True)
    effect: Effect
    shape: tuple[int, ...] = eqx.field(static=True)

    @abc.abstractmethod
    def pieces(self, values: Values) -> Pieces:
        """The level on the plan's clock."""

    @abc.abstractmethod
    def level(self, values: Values, offset: float, landed_on: np.ndarray) -> Level:
        """The level on the model's clock, for a solver that lands on the times `landed_on` unprompted."""

    def in_run(self, values: Values, times: np.ndarray) -> Array:
        """What `run.control` gives."""
        return values


class FixedIntervals(Parameterisation):
    """One level in each of some fixed intervals.

    Attributes:
        spread: the shape in which an interval's levels broadcast against `groups`, the compartments' shape.
    """

    edges: tuple[float, ...] = eqx.field(static=True)
    spread: tuple[int, ...] = eqx.field(static=True)
    groups: tuple[int, ...] = eqx.field(static=True)

    def pieces(self, values: Values) -> Pieces:
        return np.array(self.edges), values

    def level(self, values: Values, offset: float, landed_on: np.ndarray) -> Level:
        xp = namespace(values)
        if self.spread:
            values = xp.broadcast_to(values.reshape(-1, *self.spread), (len(values), *self.groups))
        off = np.zeros((1, *values.shape[1:]))
        edges = offset + np.array(self.edges)
        reported = tuple(edges[~np.isin(edges, landed_on)].tolist())
        return Level(xp.concatenate([off, values, off]), at=edges, reported=reported)


class MovableBlock(Parameterisation):
    """One stretch at one level. Its values are its start, length and strength."""

    until: float = eqx.field(static=True)

    def pieces(self, values: Values) -> Pieces:
        xp = namespace(values)
        ends = xp.stack([values[0], values[0] + values[1]])
        return xp.where(ends > self.until, self.until, ends), values[2:]

    def level(self, values: Values, offset: float, landed_on: np.ndarray) -> Level:
        edges, strength = self.pieces(values)
        return Level(strength * np.array([0.0, 1.0, 0.0]), at=offset + edges)

    def in_run(self, values: Values, times: np.ndarray) -> Array:
        edges, strength = self.pieces(values)
        # Not a clip, whose derivative is halved where the block starts or ends on an output time.
        gone = jnp.where(times <= edges[0], edges[0], jnp.where(times > edges[1], edges[1], times))
        return strength * jnp.diff(gone) / np.diff(times)
