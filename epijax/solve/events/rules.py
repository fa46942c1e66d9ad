"""A trigger as a state machine, with one state for each group that its conditions tell apart.

A group watches its conditions, or waits for a review. Once it decides on another level it waits out the lag, switches,
waits out what is left of the least time, and watches again.
"""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from epijax.core.events.conditions import Watched
from epijax.core.events.pulse import NEVER
from epijax.core.events.trigger import Trigger, map_triggers
from epijax.core.model import AnyModel
from epijax.core.trajectory import Status
from epijax.runtime.arrays import Array, Scalar, float_type
from epijax.runtime.trees import changed

Cells = Float[Array, "*cell"]
Flags = Bool[Array, "*cell"]

QUICK_SWITCHES = 32
"""So many in a row, each within a small part of a step of the last, are chatter."""
_QUICK, _QUICK_IF_TIMED = 1e-2, 1e-4
_WATCHING = 2 * NEVER
_TIMING = ("lag", "hold", "start")


def resolution(t: Scalar) -> Scalar:
    """Times closer than this are one instant."""
    return (1e-12 if float_type() == np.float64 else 1e-6) * (1 + jnp.abs(t))


def without_idle_timing(model: AnyModel, varied: Iterable[str]) -> AnyModel:
    """A model for a batch in which these parameters vary. Rules with no timing lose their timers, for speed."""
    if any(field in name.split(".") for name in varied for field in _TIMING):
        return model

    def plain(rule: Trigger) -> Trigger:
        is_zero = all(isinstance(own := getattr(rule, field), np.ndarray) and not own.any() for field in _TIMING)
        return changed(rule, **dict.fromkeys(_TIMING)) if is_zero and rule.review is rule.end is None else rule

    return map_triggers(plain, model)


class RuleState(NamedTuple):
    """Where a rule stands.

    Attributes:
        target: the level decided on, which differs from `level` during the lag.
        timer: when it next acts unprompted.
        rises, switched: the times that it has gone up, and has switched at all.
        last, burst: when it last switched, and how many quick switches in a row that made.
    """

    level: Cells
    target: Cells
    timer: Cells
    rises: Cells
    switched: Cells
    last: Cells
    burst: Cells
    status: Cells


class Rule(NamedTuple):
    """A trigger with states of this `shape`, in a run whose longest step is `unit`.

    In a `differentiable` run even a lag of 0 takes a step, which carries the derivative with respect to the lag.
    """

    trigger: Trigger
    shape: tuple[int, ...]
    unit: Scalar
    differentiable: bool

    @property
    def is_immediate(self) -> bool:
        """Whether it has no timing at all, as `without_idle_timing` leaves it, and so only ever watches."""
        return self.trigger.lag is None

    def initial(self) -> RuleState:
        """Off, until its start."""
        zeros, start = jnp.zeros(self.shape), _WATCHING if self.is_immediate else self.trigger.start
        first = start if self.trigger.review is None else self._review_from(jnp.asarray(start))
        return RuleState(zeros, zeros, zeros + first, zeros, zeros, zeros - NEVER, zeros, zeros)

    def conditions(self, t: Scalar, y: Watched) -> list[Cells]:
        """The value of each condition, with those for entering a tier first."""
        trigger = self.trigger
        t = t if trigger.origin is None else t - trigger.origin
        conditions = (*trigger.entering, *trigger.leaving)
        return [jnp.broadcast_to(jnp.asarray(condition(t, y), float), self.shape) for condition in conditions]

    def watched(self, state: RuleState, values: list[Cells]) -> list[Cells]:
        """The conditions whose turning true would make the rule decide at once, and -1 where it would not."""
        if self.trigger.review is not None:
            return []
        tiers, watching = len(self.trigger.entering), self.is_immediate or state.timer == _WATCHING
        leaving: Cells = jnp.full(self.shape, -1.0)
        for tier, own in enumerate(values[tiers:]):
            leaving = jnp.where(watching & (state.level == tier + 1), own, leaving)
        may_enter = watching & self._may_rise(state)
        lowest = jnp.where(may_enter & (state.level == 0), values[0], leaving)  # no group watches both
        return [lowest, *(jnp.where(may_enter & (state.level <= tier), values[tier], -1.0) for tier in range(1, tiers))]

    def next_time(self, state: RuleState) -> Scalar:
        """When it next acts unprompted, in any group."""
        if self.is_immediate:
            return NEVER
        if self.trigger.end is None:
            return state.timer.min()
        is_open = (state.level > 0) | (state.timer != NEVER)
        return jnp.where(is_open & (self.trigger.end <= state.timer), self.trigger.end, state.timer).min()

    def act(
        self, state: RuleState, t: Scalar, is_due: Flags, may_decide: Flags, values: list[Cells]
    ) -> tuple[RuleState, Flags]:
        """The state after the instant `t`, at which the conditions have these `values`; and where it switched.

        Args:
            is_due: whether the run stopped here for this rule's `next_time`.
            may_decide: whether all else that changes the conditions at this instant has happened.
        """
        if self.is_immediate:
            wanted, contradicts = self._wanted(state, values)
            switched = may_decide & (wanted != state.level)
            state = state._replace(status=jnp.where(switched & contradicts, float(Status.CONTRADICTORY), state.status))
            return self._counted(self._moved(state, jnp.where(switched, wanted, state.level)), t, switched), switched
        trigger, now = self.trigger, t + resolution(t)
        rings = is_due & (state.timer <= now)
        level, ends = jnp.where(rings, state.target, state.level), False
        if trigger.end is not None:
            ends = is_due & (trigger.end <= now)
            level = jnp.where(ends, 0.0, level)
        switched = level != state.level
        state = self._moved(state, level)

        # The lag runs within the least time, so that a level can last exactly that long.
        wait = jnp.where(switched, self._hold(level) - trigger.lag, 0.0)
        if trigger.review is None:
            timer = jnp.where(rings, jnp.where(wait > 0, t + wait, _WATCHING), state.timer)
            decides: Flags = (timer == _WATCHING) & may_decide
        else:
            after_last = now + resolution(t) - jnp.where(switched, trigger.lag, 0.0)
            timer = jnp.where(
                rings,
                self._review_from(jnp.maximum(t + jnp.maximum(wait, 0.0), after_last + 2 * resolution(t))),
                state.timer,
            )
            decides = rings & ~switched
        wanted, contradicts = self._wanted(state, values)
        decided = decides & (wanted != level) & jnp.logical_not(ends)
        state = state._replace(
            target=jnp.where(ends, 0.0, jnp.where(decided, wanted, state.target)),
            timer=jnp.where(ends, NEVER, jnp.where(decided, t + trigger.lag, timer)),
            status=jnp.where(decided & contradicts, float(Status.CONTRADICTORY), state.status),
        )
        if trigger.review is None and not self.differentiable:
            at_once, hold = decided & ~switched & (trigger.lag <= 0), self._hold(wanted)
            timer = jnp.where(at_once, jnp.where(hold > 0, t + hold, _WATCHING), state.timer)
            state = self._moved(state._replace(timer=timer), jnp.where(at_once, wanted, level))
            switched |= at_once
        return self._counted(state, t, switched), switched

    def _moved(self, state: RuleState, level: Cells) -> RuleState:
        rises = state.rises if self.trigger.limit is None else state.rises + (level > state.level)
        return state._replace(level=level, rises=rises)

    def _counted(self, state: RuleState, t: Scalar, switched: Flags) -> RuleState:
        trigger = self.trigger
        is_timed = not self.is_immediate and (trigger.lag > 0) | jnp.any(trigger.hold > 0) | (
            trigger.review is not None
        )
        is_quick = t - state.last < self.unit * jnp.where(is_timed, _QUICK_IF_TIMED, _QUICK)
        burst = jnp.where(switched, jnp.where(is_quick, state.burst + 1, 0.0), state.burst)
        return state._replace(
            switched=state.switched + switched,
            last=jnp.where(switched, t, state.last),
            burst=burst,
            status=jnp.where((burst >= QUICK_SWITCHES) & (state.status == 0), float(Status.CHATTERING), state.status),
        )

    def _wanted(self, state: RuleState, values: list[Cells]) -> tuple[Cells, Flags]:
        """The level that the conditions call for, and whether one of them would undo that move at once."""
        tiers, may_rise = len(self.trigger.entering), self._may_rise(state)
        enters, leaves = [may_rise & (own > 0) for own in values[:tiers]], [own > 0 for own in values[tiers:]]
        wanted = state.level
        for tier in reversed(range(len(leaves))):
            wanted = jnp.where((wanted == tier + 1) & leaves[tier], float(tier), wanted)
        for tier in range(tiers):
            wanted = jnp.where((state.level <= tier) & enters[tier], tier + 1.0, wanted)
        contradicts = jnp.zeros(self.shape, bool)
        for tier in range(len(leaves)):
            crosses = (wanted == tier + 1) | ((wanted <= tier) & (tier < state.level))
            contradicts |= crosses & enters[tier] & leaves[tier]
        return wanted, contradicts

    def _may_rise(self, state: RuleState) -> Flags | bool:
        return True if self.trigger.limit is None else state.rises + 1 <= self.trigger.limit

    def _hold(self, level: Cells) -> Cells:
        hold = jnp.asarray(self.trigger.hold)
        return hold[level.astype(int)] if hold.ndim else hold

    def _review_from(self, t: Cells) -> Cells:
        """The first review at `t` or later."""
        review, start, t = jnp.asarray(self.trigger.review), self.trigger.start, t - resolution(t)
        if not review.ndim:
            return start + review * jnp.maximum(jnp.ceil((t - start) / review), 0.0)
        review = review if self.trigger.origin is None else review + self.trigger.origin
        review = review.reshape((1,) * t.ndim + (-1,))
        return jnp.where(review >= t[..., None], review, NEVER).min(axis=-1)
