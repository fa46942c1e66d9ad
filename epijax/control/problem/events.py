"""Controls whose decision variables are a few numbers inside a rule, a pulse or the model itself."""

import abc
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from epijax.control.problem.parameterisation import Effect, Level, Pieces, Values
from epijax.core.events.pulse import Pulse
from epijax.core.events.switches import Switches
from epijax.core.events.trigger import Trigger
from epijax.core.model import Model
from epijax.core.parameters import with_parameters
from epijax.core.transforms.pulses import Pulsed
from epijax.runtime.arrays import Array, along_first_axis, as_floats, namespace
from epijax.runtime.trees import changed

Place = tuple[str, tuple[int, ...]]
"""The name and the shape of a number that is left open."""


class Choices(eqx.Module):
    """Decision variables that go in these `places` of a `template`."""

    name: str = eqx.field(static=True)
    template: PyTree
    places: tuple[Place, ...] = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the decision variables."""
        return (sum(math.prod(shape) for _, shape in self.places),)

    @staticmethod
    def by_place(places: Sequence[Place], values: Values) -> dict[str, Array]:
        """A vector of decision variables, by name and in their own shapes."""
        ends = np.cumsum([0, *(math.prod(shape) for _, shape in places)])
        return {name: values[ends[at] : ends[at + 1]].reshape(shape) for at, (name, shape) in enumerate(places)}

    def filled(self, values: Values) -> Any:
        """The template with these values."""
        return with_parameters(self.template, self.by_place(self.places, values))

    @abc.abstractmethod
    def apply(self, model: Model, values: Values, offset: float) -> Model:
        """The model under these values, for a plan whose clock starts at the model's time `offset`."""


class ChosenValue(Choices):
    """One of the model's own parameters."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.places[0][1]

    def apply(self, model: Model, values: Values, offset: float) -> Model:
        return with_parameters(model, {self.name: values})


class AddedPulse(Choices):
    """A pulse, with its times on the plan's clock."""

    template: Pulse

    def apply(self, model: Model, values: Values, offset: float) -> Model:
        pulse = self.filled(values)
        return Pulsed(model, changed(pulse, at=as_floats(pulse.at + offset)))


class RuleLevel(Level):
    """A level that a rule switches between the times `at`. `values` holds one before, one for each tier, one after."""

    rule: Trigger = eqx.field(kw_only=True)

    def breaks(self) -> list[Array]:
        return [self.at, *self.rule.breaks()]

    def check(self, name: str) -> None:
        self.rule.check(name)

    def is_past(self, since: float) -> Array:
        return np.arange(len(self.values)) == 0

    def tabulate(self, times: Float[Array, " time"]) -> Float[Array, "time *group"]:
        ruled = changed(self.rule, values=self.values[1:-1]).tabulate(times)
        times = along_first_axis(jnp.asarray(times), ruled)
        return jnp.where(times < self.at[0], self.values[0], jnp.where(times < self.at[1], ruled, self.values[-1]))


class AddedRule(Choices):
    """A trigger that sets a control's level from the time `start` until `end`, when the run `goes_on` or not."""

    template: Trigger
    effect: Effect
    start: float = eqx.field(static=True)
    end: float = eqx.field(static=True)
    goes_on: bool = eqx.field(static=True)

    @property
    def rule_name(self) -> str:
        """The name under which its switches are listed."""
        return self.template.follows or str(self.template.name)

    def apply(self, model: Model, values: Values, offset: float) -> Model:
        rule = self.filled(values)
        xp = namespace(rule)
        if rule.follows is None:
            ends = [own for own in (rule.end, self.end if self.goes_on else None) if own is not None]
            end = as_floats(offset + xp.stack(ends).min()) if ends else None
            start = as_floats(offset + xp.maximum(rule.start, self.start))
            rule = changed(rule, start=start, end=end, origin=as_floats(offset))
        level = RuleLevel(xp.pad(rule.values, 1), at=as_floats(offset + np.array([self.start, self.end])), rule=rule)
        return self.effect(model, level, offset)

    def pieces(self, values: Values, switches: Switches) -> Pieces:
        """The level in a run with these switches."""
        edges, tiers = pieces_of(switches)
        levels = jnp.asarray(self.filled(values).values)[jnp.nan_to_num(tiers).astype(int)] + 0 * tiers
        return jnp.where(edges < self.start, self.start, jnp.where(edges > self.end, self.end, edges)), levels


def pieces_of(switches: Switches) -> Pieces:
    """A trigger's tier over time, with any groups last. Each group has edges of its own."""
    edges, tiers = switches.pieces()
    return jnp.moveaxis(edges, -1, 0), jnp.moveaxis(tiers, -1, 0)


def interval_means(pieces: Pieces, times: np.ndarray) -> Float[Array, "interval *group"]:
    """The mean level between each of these times and the next."""

    def in_one_group(edges: Array, levels: Array) -> Array:
        so_far = jnp.cumulative_sum(jnp.diff(edges) * levels, include_initial=True)
        within = jnp.clip(times, edges[0], edges[-1])
        piece = jnp.searchsorted(edges[1:-1], within)
        return jnp.diff(so_far[piece] + levels[piece] * (within - edges[piece])) / np.diff(times)

    by_group = jnp.vectorize(in_one_group, signature="(edge),(piece)->(interval)")
    return jnp.moveaxis(by_group(*(jnp.moveaxis(own, 0, -1) for own in pieces)), -1, 0)


def on_the_plans_clock(switches: Switches, offset: float) -> Switches:
    """The switches from the time `offset` on. A trigger that is on by then is listed as switching at 0."""
    if not offset:
        return switches
    past = (switches.times < offset).sum(axis=-1)
    was_on = (past > 0) & (jnp.take_along_axis(switches.levels, (past - 1)[..., None], axis=-1)[..., 0] > 0)
    dropped = past - was_on
    places = dropped[..., None] + np.arange(switches.times.shape[-1]).reshape((1,) * past.ndim + (-1,))
    times, levels = (jnp.take_along_axis(own, places, -1, mode="fill") for own in (switches.times, switches.levels))
    times = jnp.where(times < offset, 0.0, times - offset)
    return Switches(times, levels, switches.count - dropped, switches.until - offset, switches.status)
