"""`Trigger`: a parameter that a rule switches between levels, as the epidemic crosses thresholds."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from epijax.core.annotations import Parameter
from epijax.core.events.conditions import Above, Below, Condition, Reported
from epijax.core.events.switches import Switches
from epijax.core.numbers import check_range, known_numbers, on_axes
from epijax.core.schedules import Schedule, is_schedule, schedules_in, value_at
from epijax.runtime.arrays import Array, Scalar, along_first_axis, namespace
from epijax.runtime.errors import InputError
from epijax.runtime.trees import Tree, changed

NOT_A_PARAMETER = "not_a_parameter"
"""Marks a schedule's field in which a function is not one of t."""
_SEED_STRIDE = 1_000_003.0


class Trigger(Schedule):
    """A parameter that a rule switches: `Trigger([0.5, 0.15], on=ej.Above("H", 5000), off=ej.Below("H", 1000))`.

    It starts off. The solver finds each crossing inside its step, and `run.switches` lists them by name.

    Args:
        values: the value when off, then when on, then in each higher tier. Each is a number, an array by group,
            a schedule or a prior.
        on: `ej.Above`, `ej.Below`, or any function of `(t, y)`, which holds where it is above zero. `y` also has
            `y.recent("onset", 7)`, a flow's total over the last 7 units of time. An array gives each group a state
            of its own. For tiers, a list: the condition for entering each.
        off: the same, for leaving each tier for the one below. Left out, it stays on.
        lag: the time from a decision to its effect. No other decision is taken meanwhile.
        hold: the least time in a level after a switch, or a list with one for each level.
        review: read the conditions only this often from `start`, or only at these times. By default, continuously.
        limit: the most times that it may switch on or to a higher tier.
        start: the time from which the conditions are read.
        end: the time at which it is lifted for good.
        sees: an `ej.Reported` for each compartment or flow that the conditions should read as it is reported.
        seed: for the noise in those reports.
        follows: the name of another trigger, in place of conditions, so that one rule moves several parameters.
        name: its name in `run.switches` and in errors; by default that of its parameter.
    """

    values: Any
    _: dataclasses.KW_ONLY
    on: Condition | Sequence[Condition] | None = eqx.field(default=None, metadata={NOT_A_PARAMETER: True})
    off: Condition | Sequence[Condition] | None = eqx.field(default=None, metadata={NOT_A_PARAMETER: True})
    lag: Parameter = 0.0
    hold: Parameter = 0.0
    review: Parameter = None
    limit: Parameter = None
    start: Parameter = 0.0
    end: Parameter = None
    sees: Mapping[str, Reported] | None = None
    seed: Parameter = 0
    follows: str | None = eqx.field(static=True, default=None)
    name: str | None = eqx.field(static=True, default=None)
    # Set by the verbs: the level now or the switches of a run; the time that the conditions call 0; and how many
    # switches a run can list.
    level: Array | Switches | None = eqx.field(default=None, repr=False)
    origin: Array | None = eqx.field(default=None, repr=False)
    room: int | None = eqx.field(static=True, default=None, repr=False)

    def __check_init__(self) -> None:
        self.check(self.name or "Trigger")
        for above, below in _thresholds_on_one_quantity(self):
            low, high = known_numbers(above.threshold), known_numbers(below.threshold)
            if low is not None and high is not None and np.any(low < high):
                raise InputError(
                    f"{self.name or 'Trigger'}: its on and off conditions hold together when {' + '.join(above.names)} "
                    f"is between {low.tolist()} and {high.tolist()}. Swap the thresholds, to leave a gap."
                )

    @property
    def entering(self) -> tuple[Condition, ...]:
        """The condition for entering each tier."""
        return _listed(self.on)

    @property
    def leaving(self) -> tuple[Condition, ...]:
        """The condition for leaving each tier; empty if it stays on."""
        return _listed(self.off)

    @property
    def is_noisy(self) -> bool:
        """Whether what it reads is random."""
        return any(report.noise is not None for report in (self.sees or {}).values())

    @property
    def piecewise_constant(self) -> bool:
        return all(own.piecewise_constant for own in schedules_in(self.values))

    def __call__(self, t: Scalar) -> Any:
        if self.level is None:
            raise InputError(
                f"The trigger {self.name or 'here'!r} depends on the course of the epidemic, so it has no value at a "
                "time alone. It can stand for a parameter of a model of ordinary differential equations."
            )
        level = self.level.level_at(t) if isinstance(self.level, Switches) else self.level
        options = [jnp.asarray(value_at(self.values[tier], t), float) for tier in range(len(self.values))]
        if np.ndim(level):
            options = [on_axes(f"{self.name}", own, level.shape) if own.ndim == 1 else own for own in options]
            level = along_first_axis(level, max(options, key=np.ndim))
        value = options[0]
        for tier, option in enumerate(options[1:], 1):
            value = jnp.where(level >= tier, option, value)
        return value + 0 * level if isinstance(self.level, Switches) else value  # NaN where the level is unknown

    def lowest(self) -> Any:
        lows = [value.lowest() if is_schedule(value) else np.min(value) for value in self.values]
        return min((low for low in lows if low is not None), default=None)

    def check(self, name: str) -> None:
        super().check(name)
        values = self.values
        if not (isinstance(values, list | tuple) or (eqx.is_array(values) and values.ndim)) or len(values) < 2:
            raise InputError(f"{name} needs a list of values: the one when off, then when on; got {values!r}.")
        if self.follows is not None:
            if any(own is not None for own in (self.on, self.off, self.review, self.limit, self.end, self.sees)) or any(
                np.any(known_numbers(own)) for own in (self.lag, self.hold, self.start)
            ):
                raise InputError(f"{name} follows {self.follows!r}, whose rule it takes, so give it only its values.")
            return
        for side, conditions in (("on", self.entering), ("off", self.leaving)):
            if not all(map(callable, conditions)) or (side == "on" and not conditions):
                raise InputError(
                    f"{name}: {side} must be a condition, such as ej.Above('I', 5000) or lambda t, y: y['I'] - 5000; "
                    f"got {getattr(self, side)!r}."
                )
            if conditions and len(conditions) != len(values) - 1:
                raise InputError(
                    f"{name} has {len(values)} values, so {side} needs {len(values) - 1} conditions, one for each tier "
                    f"above the first; got {len(conditions)}."
                )
        self._check_timing(name)
        if self.sees is not None and not (
            isinstance(self.sees, Mapping) and all(isinstance(own, Reported) for own in self.sees.values())
        ):
            raise InputError(f"{name}: sees must be a dict such as {{'onset': ej.Reported(...)}}; got {self.sees!r}.")

    def _check_timing(self, name: str) -> None:
        for field in ("lag", "hold", "review", "limit", "start", "end", "seed"):
            value = getattr(self, field)
            if isinstance(value, Schedule | str) or type(value).__name__ == "function":
                raise InputError(f"{name}: {field} must be a number or a prior; got {value!r}.")
            numbers = known_numbers(value)
            shape = () if numbers is None else numbers.shape
            check_range(f"{name}: {field}", value, above_zero=field == "review" and not shape)
            if (
                shape
                and not (field == "hold" and shape == (len(self.values),))
                and (field, len(shape)) != ("review", 1)
            ):
                also = {"hold": ", or one for each level", "review": ", or a list of times"}.get(field, "")
                raise InputError(f"{name}: {field} must be one number{also}; got {value!r}.")


def _listed(conditions: Condition | Sequence[Condition] | None) -> tuple[Condition, ...]:
    return () if conditions is None else tuple(conditions) if isinstance(conditions, list | tuple) else (conditions,)  # type: ignore[return-value]


def _thresholds_on_one_quantity(trigger: Trigger) -> Iterator[tuple[Above, Below]]:
    """Such a pair shows at once if it overlaps. Other conditions show it only in a run."""
    for on, off in zip(trigger.entering, trigger.leaving, strict=False):
        above, below = (on, off) if isinstance(on, Above) else (off, on)
        if isinstance(above, Above) and isinstance(below, Below) and above.quantity == below.quantity:
            yield above, below


def overlaps(trigger: Trigger) -> Array | bool:
    """Whether a normalised trigger has constant thresholds between which it would be both on and off."""
    pairs = [(above.threshold, below.threshold) for above, below in _thresholds_on_one_quantity(trigger)]
    found = [jnp.any(low < high) for low, high in pairs if eqx.is_array(low) and eqx.is_array(high)]
    return jnp.stack(found).any() if found else False


def is_trigger(node: object) -> bool:
    """Whether a rule switches this."""
    return isinstance(node, Trigger)


def triggers_in(tree: PyTree) -> list[Trigger]:
    """Every trigger in a model, at any depth: in other schedules, and in the values of other triggers."""
    found = [node for node in jax.tree.leaves(tree, is_leaf=is_trigger) if is_trigger(node)]
    return [own for outer in found for own in (outer, *triggers_in(outer.values))]


def rules_in(tree: PyTree) -> dict[str, Trigger]:
    """The triggers of a normalised model that have conditions of their own, by name."""
    return {str(trigger.name): trigger for trigger in triggers_in(tree) if trigger.follows is None}


def map_triggers(change: Callable[[Trigger], Trigger], tree: Tree) -> Tree:
    """A copy of a model with `change(trigger)` for each of `triggers_in`."""

    def mapped(node: PyTree) -> PyTree:
        return change(changed(node, values=map_triggers(change, node.values))) if is_trigger(node) else node

    return jax.tree.map(mapped, tree, is_leaf=is_trigger)


def switched_off(tree: Tree) -> Tree:
    """A model or a schedule in which each trigger that has no level is off, as it is when a run starts."""
    return map_triggers(lambda own: changed(own, level=0.0) if own.level is None else own, tree)


def with_levels(tree: Tree, levels: Mapping[str, Array | Switches], shape: tuple[int, ...]) -> Tree:
    """A model with groups of this `shape`, with each rule at a level, or switching as it did in one run."""

    def laid_out(name: str, level: Array | Switches) -> Array | Switches:
        cells = np.shape(level.count if isinstance(level, Switches) else level)
        if not cells:
            return level
        places = np.broadcast_to(
            on_axes(f"The condition of {name!r}", np.arange(np.prod(cells)).reshape(cells), shape), shape
        )

        def spread(values: Array) -> Array:
            if cells == shape:
                return values
            return namespace(values).reshape(values, (-1, *values.shape[len(cells) :]))[places]

        return jax.tree.map(spread, level)

    known = {name: laid_out(name, level) for name, level in levels.items()}
    return map_triggers(lambda own: changed(own, level=known[own.follows or str(own.name)]), tree)


def with_own_noise(tree: Tree, run: Scalar) -> Tree:
    """A model whose rules see the noise of run number `run` in a batch, and not that of every other."""

    def reseeded(own: Trigger) -> Trigger:
        return changed(own, seed=(own.seed * _SEED_STRIDE + run + 1) % 2.0**32) if own.is_noisy else own

    return map_triggers(reseeded, tree)


def without_noise(tree: Tree) -> Tree:
    """A model whose rules see the mean of each report."""

    def quiet(own: Trigger) -> Trigger:
        return changed(own, sees=own.sees and {name: changed(seen, noise=None) for name, seen in own.sees.items()})

    return map_triggers(quiet, tree)
