"""What a trigger watches: the `y` of its conditions, ready-made thresholds, and reports in place of the truth."""

import dataclasses
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from epijax.core.annotations import Parameter
from epijax.core.flows import State, add_up
from epijax.core.labels import Axes
from epijax.core.numbers import check_range
from epijax.core.schedules import value_at
from epijax.runtime.arguments import positive_number
from epijax.runtime.arrays import Array, Scalar
from epijax.runtime.errors import InputError, unknown_name
from epijax.runtime.jaxprs import Trace


class Reading(NamedTuple):
    """What a condition asks for: a compartment now, or the people who moved along a flow `over` the latest stretch."""

    name: str
    over: float | None = None


class Watched(State):
    """The `y` of a trigger's condition. Beside compartments and `total`, it has the recent past and the groups."""

    def __init__(self, state: State, axes: Axes, read: Callable[[Reading], Array]) -> None:
        super().__init__(state, state.total)
        self.axes, self.read = axes, read

    def __getitem__(self, name: str) -> Any:
        return self.read(Reading(name))

    def recent(self, flow: str, over: float) -> Any:
        """The people who moved along a flow in the last `over` units of time. Nobody moved before t = 0."""
        return self.read(Reading(flow, positive_number(f"The time over which {flow!r} is counted", over)))


Condition: TypeAlias = Callable[[Scalar, Watched], Any]
"""It holds where its value is above zero. An array gives each group a state of its own."""


class Threshold(eqx.Module):
    """A sum of compartments, or of recent flows, against a threshold. `Above` describes the arguments."""

    names: tuple[str, ...] = eqx.field(static=True)
    threshold: Parameter
    over: float | None = eqx.field(static=True)
    per: float | None = eqx.field(static=True)
    groups: tuple[Hashable, ...] | None = eqx.field(static=True)
    by_group: bool | str = eqx.field(static=True)

    def __init__(
        self,
        names: str | Sequence[str],
        threshold: Parameter,
        *,
        over: float | None = None,
        per: float | None = None,
        groups: Hashable | Sequence[Hashable] | None = None,
        by_group: bool | str = False,
    ) -> None:
        kind = type(self).__name__
        self.names = tuple(names) if isinstance(names, list | tuple) else (names,)  # type: ignore[assignment]
        if not self.names or not all(isinstance(name, str) for name in self.names):
            raise InputError(f"{kind} needs a compartment or a flow first, as in {kind}('I', 5000); got {names!r}.")
        self.threshold, self.by_group = threshold, by_group
        self.over = None if over is None else positive_number(f"{kind}'s over", over)
        self.per = None if per is None else positive_number(f"{kind}'s per", per)
        self.groups = None if groups is None else tuple(groups) if isinstance(groups, list | tuple) else (groups,)

    @property
    def quantity(self) -> Hashable:
        """Equal for two thresholds on the same thing."""
        return frozenset(self.names), self.over, self.per, self.groups, self.by_group

    def excess(self, t: Scalar, y: Watched) -> Array:
        """By how much the quantity is above the threshold."""
        people = self._pooled(add_up(y.read(Reading(name, self.over)) for name in self.names), y.axes)
        if self.per is not None:
            people = people * self.per / self._pooled(y.total, y.axes)
        threshold = jnp.asarray(value_at(self.threshold, t))
        if threshold.ndim and threshold.size != np.size(people):
            raise InputError(
                f"The threshold on {' + '.join(self.names)} must be one number, or with by_group= one for each "
                f"group; got shape {threshold.shape}."
            )
        return people - (threshold.reshape(np.shape(people)) if threshold.ndim else threshold)

    def _pooled(self, values: Array, axes: Axes) -> Array:
        """The sum over the chosen groups, along every axis that has no state of its own."""
        where = f"{type(self).__name__}({', '.join(self.names)})"
        if self.by_group is not False and not axes:
            raise InputError(f"{where} has by_group={self.by_group!r}, but the model has no groups.")
        if isinstance(self.by_group, str) and self.by_group not in axes:
            raise unknown_name("kind of group", self.by_group, axes, where=where)
        for label in self.groups or ():
            if not any(label in labels for labels in axes.values()):
                raise unknown_name(
                    "group", label, [str(own) for labels in axes.values() for own in labels], where=where
                )
        for place, labels in enumerate(axes.values()):
            if any(chosen := [label in (self.groups or ()) for label in labels]):
                values = values * np.reshape(chosen, [-1 if axis == place else 1 for axis in range(len(axes))])
        summed = tuple(place for place, axis in enumerate(axes) if self.by_group not in (True, axis))
        return jnp.sum(values, axis=summed, keepdims=self.by_group is not False) if summed else values


class Above(Threshold):
    """The condition that a quantity is above a threshold: `Above("H", 5000)`, `Above("onset", 50, over=7, per=1e5)`.

    Args:
        names: a compartment, or with `over` a flow; or several, which are added.
        threshold: a number, a schedule or a prior. It is a parameter, with a name such as `beta.on.threshold`.
        over: count the people who moved along the flow in this much of the latest time.
        per: count for each `per` living people.
        groups: the labels of the groups to count; by default all.
        by_group: True for a condition in each group, which then has a state of its own; or one kind of group, such as
            "region".
    """

    def __call__(self, t: Scalar, y: Watched) -> Array:
        return self.excess(t, y)


class Below(Threshold):
    """The condition that a quantity is below a threshold. It takes the arguments of `Above`."""

    def __call__(self, t: Scalar, y: Watched) -> Array:
        return -self.excess(t, y)


class Reported(eqx.Module):
    """How a compartment or a flow reaches a trigger: as one report a day, with the options of an observation.

    Args:
        ascertainment: the share that is reported.
        delay: an `ej.Delay`, such as `ej.GammaDelay(mean=5, sd=3)`.
        noise: an `ej.Noise` on each day's report, such as `ej.NegativeBinomial(0.1)`.
    """

    ascertainment: Parameter = eqx.field(default=1.0, kw_only=True)
    delay: eqx.Module | None = eqx.field(default=None, kw_only=True)
    noise: eqx.Module | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        check_range("Reported's ascertainment", self.ascertainment, above_zero=True)
        for name, method, example in (("delay", "later_than", "GammaDelay"), ("noise", "distribution", "Poisson")):
            part = getattr(self, name)
            if part is not None and not (isinstance(part, eqx.Module) and hasattr(part, method)):
                raise InputError(f"Reported's {name} must be one such as ej.{example}(...); got {part!r}.")


@dataclasses.dataclass(frozen=True)
class _Computation:
    key: Hashable
    trace: Trace = dataclasses.field(compare=False)


class TracedCondition(eqx.Module):
    """A user's function, split into what it computes and the numbers that it holds.

    The numbers become arguments of compiled code. So a new lambda with another threshold does not compile again, and
    a threshold that `jax.grad` is tracing is seen as one of the model's values.
    """

    constants: list[Array]
    numbers: Array
    readings: tuple[Reading, ...] = eqx.field(static=True)
    computation: _Computation = eqx.field(static=True)

    @classmethod
    def of(cls, condition: Condition, example: Mapping[Reading, Any], sizes: State, axes: Axes) -> "TracedCondition":
        """Trace a condition, given the shape of everything that it reads."""

        def on_readings(t: Array, total: Array, values: list[Array]) -> Array:
            read = dict(zip(example, values, strict=True)).__getitem__
            return jnp.asarray(condition(t, Watched(State(sizes, total), axes, read)), float)

        time = type(sizes.total)((), sizes.total.dtype)
        trace = Trace(on_readings, time, sizes.total, list(example.values()))
        numbers = np.asarray(trace.numbers(), time.dtype)
        return cls(trace.constants(), numbers, tuple(example), _Computation(trace.structure(), trace))

    def __call__(self, t: Scalar, y: Watched) -> Array:
        inputs = [jnp.asarray(value, float) for value in (t, y.total, *map(y.read, self.readings))]
        return self.computation.trace.evaluate(inputs, self.constants, self.numbers)[0]
