"""Tsit5 for a model with events: steps that end at every pulse and switch, and on every crossing of a condition.

A step over which a condition g turns positive is taken again, shorter, with its end moved by Newton's method until g
is zero to rounding. A step in which g rises and falls back is cut at its top, so a brief crossing is not missed. The
time T of a crossing then has the derivative of the implicit function theorem,

    dT = -dg / (dg / dt),

and the steps on both sides of it stretch with it (Shampine and Thompson 2000, Event location for ordinary differential
equations, Computers and Mathematics with Applications 39, 43-54; Barton and Lee 2002, Modeling, simulation,
sensitivity analysis, and optimization of hybrid systems, ACM TOMACS 12, 256-289).

Each pass of the loop tries one step, whatever its purpose. Under vmap every run therefore keeps its own clock, and none
waits while another looks for a crossing.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jaxtyping import Bool, Float, PyTree

from epijax.core.events.pulse import NEVER, pulses_in
from epijax.core.model import Model
from epijax.core.schedules import is_schedule
from epijax.core.trajectory import Trajectory, run_of
from epijax.core.transforms.rewiring import next_to_nobody
from epijax.core.validation.structure import structure_of
from epijax.runtime.arrays import Array, Scalar, is_traced
from epijax.runtime.jaxprs import Trace
from epijax.solve.events.agenda import NOTHING, Agenda, Standing
from epijax.solve.events.history import Totals
from epijax.solve.events.rules import resolution
from epijax.solve.steppers.fixed import Keep, Values, is_closed, slopes_and_rates, split_keep, starting_values
from epijax.solve.steppers.fusion import in_one_pass
from epijax.solve.steppers.grid import breaks_of, inside
from epijax.solve.steppers.tsit5 import stage_nodes, take_step

_PASSES_IN_A_CHUNK = 32
_MOST_CHUNKS_TO_DIFFERENTIATE = 128
_SPARE_PASSES = 512  # for each state of a rule: about a hundred switches
_MOST_SPARE_PASSES = 2**20
_EDGE = 1e-3  # of a step: a top nearer than this to either end is as good as seen

Flag = Bool[Array, ""]


class CorneredRun(Trajectory):
    """A run with, for each interval, the compartments just before and after its last pulse, break or switch.

    An interval that has none gives its first state twice, and a time of -1.
    """

    corners: Values = eqx.field(default_factory=dict, repr=False)
    corner_times: Array | None = eqx.field(default=None, repr=False)


class _Clock(NamedTuple):
    """Where a run is in time.

    Attributes:
        cause: why it stopped here, as the agenda numbers it.
        output: the index of the next output time.
        left: the steps still to take before the next stop.
        aim: where the next step should end, while a crossing is sought.
        halving: 1 if that search has fallen back on bisection.
    """

    t: Scalar
    cause: Array
    output: Scalar
    left: Scalar
    aim: Scalar
    halving: Scalar


class _Carry(NamedTuple):
    clock: _Clock
    values: Values
    amounts: Values
    standing: Standing
    corners: Values
    corner_time: Array | None


class _Trial(NamedTuple):
    """A step, with the slopes and rates at its ends, and each condition's value and rate of change there."""

    values: Values
    amounts: Values
    first_rates: Values
    last_slopes: Values
    last_rates: Values
    before: list[tuple[Array, Array]]
    after: list[tuple[Array, Array]]


class _Stepper:
    def __init__(
        self,
        model: Model,
        times: Float[Array, " time"],
        substeps: Scalar,
        keep: Keep,
        stop: Scalar | None,
        *,
        differentiable: bool,
        batched: bool,
        corners: bool,
    ) -> None:
        self.model, self.times, self.substeps, self.stop = model, times, substeps, stop
        self.differentiable, self.has_corners = differentiable, corners
        self.agenda = Agenda(model, jnp.minimum((times[-1] - times[0]) / (len(times) - 1), 1.0))
        self.kept, self.tallied = split_keep(model, keep)
        self.integrated = list(dict.fromkeys([*self.tallied, *self.agenda.flows]))
        self.first = starting_values(model, None)
        self.total = model.state(self.first).total if is_closed(model) else None
        self.fused = batched and not model.shape and jax.default_backend() == "cpu"

    def initial(self, knots: int) -> _Carry:
        flows = structure_of(self.model).flows
        start = (self.times[0], NOTHING, 0.0, 1.0, NEVER, 0.0)
        return _Carry(
            _Clock(*(jnp.asarray(own, float) for own in start)),
            self.first,
            {name: jnp.zeros(flows[name].shape) for name in self.tallied},
            self.agenda.initial(self.first, knots),
            {name: jnp.stack([self.first[name]] * 2) for name in self.kept if self.has_corners},
            jnp.asarray(-1.0, float) if self.has_corners else None,
        )

    def is_over(self, carry: _Carry) -> Flag:
        return (carry.clock.output >= len(self.times)) | self.agenda.stopped(carry.standing) | jnp.isnan(carry.clock.t)

    def _output_time(self, index: Scalar) -> Scalar:
        times = self.times
        if not is_traced(times) and np.array_equal(
            times[:-1], times[0] + np.arange(len(times) - 1) * (times[1] - times[0])
        ):
            time = jnp.where(index < len(times) - 1, times[0] + index * (times[1] - times[0]), times[-1])  # no gather
        else:
            time = jnp.asarray(times, float)[jnp.minimum(index, len(times) - 1).astype(int)]
        return time if self.stop is None else jnp.minimum(time, self.stop)

    def one_pass(self, carry: _Carry, _: None) -> tuple[_Carry, PyTree]:
        """Act on the last stop, and try the next step."""
        clock, before = carry.clock, carry.values
        instant = self.agenda.act(carry.standing, clock.t, clock.cause, before)
        amounts = {
            name: own + instant.moved[name] if name in instant.moved else own for name, own in carry.amounts.items()
        }
        values = instant.values
        corners = {
            name: jnp.where(instant.is_corner, jnp.stack([before[name], values[name]]), own)
            for name, own in carry.corners.items()
        }

        corner_time = None if carry.corner_time is None else jnp.where(instant.is_corner, clock.t, carry.corner_time)
        is_output = clock.cause == self.agenda.size
        slot = jnp.where(is_output, clock.output, len(self.times))
        record = (
            slot,
            ({name: values[name] for name in self.kept}, amounts, corners, corner_time),
            clock.t,
            instant.entries,
        )
        carry = _Carry(
            clock._replace(output=clock.output + is_output),
            values,
            {name: jnp.where(is_output, 0.0, own) for name, own in amounts.items()},
            instant.standing,
            {name: jnp.where(is_output, values[name][None], own) for name, own in corners.items()},
            None if corner_time is None else jnp.where(is_output, -1.0, corner_time),
        )
        return self._in_one_loop((self._advance(carry), record))

    def _in_one_loop(self, results: PyTree) -> PyTree:
        if not self.fused:
            return results
        leaves, layout = jax.tree.flatten(results)
        places = [place for place, own in enumerate(leaves) if not own.ndim and own.dtype == leaves[0].dtype]
        together = dict(zip(places, in_one_pass([leaves[place] for place in places]), strict=True))
        return jax.tree.unflatten(layout, [together.get(place, own) for place, own in enumerate(leaves)])

    def _advance(self, carry: _Carry) -> _Carry:
        clock, standing, t = carry.clock, carry.standing, carry.clock.t
        instant, is_over = resolution(jax.lax.stop_gradient(t)), self.is_over(carry)
        goal, cause = self.agenda.next_stop(standing, self._output_time(clock.output))
        left = jnp.where(goal - t > 2 * instant, clock.left, 1.0)
        end = jnp.where(left > 1, t + (goal - t) / left, goal)
        is_aimed = clock.aim <= end
        end, is_whole = jnp.where(is_aimed, clock.aim, end), ~is_aimed
        if self.agenda.windows:  # a step may read only the history before it
            longest = t + min(self.agenda.windows) / self.substeps
            end, is_whole, is_aimed = (
                jnp.minimum(end, longest),
                is_whole & (end <= longest),
                is_aimed & (end <= longest),
            )
        end = jnp.where(is_over, t, end)
        trial = self._try(carry, end)

        watched = jax.tree.leaves(self.agenda.watches(standing))
        overshoot = _overshoot(watched, trial.after)
        taken, is_found, aim, halving = jax.lax.stop_gradient(
            _judge(clock, end, instant, is_aimed, overshoot, _missed_top(watched, trial, end - t))
        )
        taken &= ~is_over
        values, amounts = trial.values, trial.amounts
        if self.differentiable and watched:
            shift = jnp.where(is_found & (overshoot < 4 * instant), jax.lax.stop_gradient(overshoot) - overshoot, 0.0)
            values = {name: own + shift * trial.last_slopes[name] for name, own in values.items()}
            amounts = {name: own + shift * trial.last_rates[name] for name, own in amounts.items()}
            end += shift

        arrives = taken & is_whole & (left <= 1)
        left = jnp.where(arrives | is_found, self.substeps, clock.left - (taken & is_whole))
        clock = _Clock(jnp.where(taken, end, t), jnp.where(arrives, cause, NOTHING), clock.output, left, aim, halving)
        carry = carry._replace(
            clock=clock,
            values={name: jnp.where(taken, own, carry.values[name]) for name, own in values.items()},
            amounts={name: own + jnp.where(taken, amounts[name], 0.0) for name, own in carry.amounts.items()},
        )
        if not standing.totals:
            return carry
        rises, first, last = map(self.agenda.watched_totals, (amounts, trial.first_rates, trial.last_rates))
        totals = {name: own + jnp.where(taken, rises[name], 0.0) for name, own in standing.totals.items()}
        if (history := standing.history) is not None:
            is_lost = ~history.reaches(t - max(self.agenda.windows))
            carry = carry._replace(clock=clock._replace(t=jnp.where(is_lost, np.nan, clock.t)))
            history = history.with_step(
                taken & (end - t > 4 * instant), t, end - t, standing.totals, rises, first, last
            )
        return carry._replace(standing=standing._replace(totals=totals, history=history))

    def _try(self, carry: _Carry, end: Scalar) -> _Trial:
        t, standing = carry.clock.t, carry.standing
        length = end - t

        def once_a_step(node: PyTree) -> PyTree:
            return node(t + length / 2) if is_schedule(node) and node.piecewise_constant else node

        model = jax.tree.map(once_a_step, self.agenda.model(standing), is_leaf=is_schedule)
        field = self._field(model)
        stage_times = [t + length * float(inside(np.float64(node))) for node in stage_nodes()]
        at_start = field(stage_times[0], carry.values)
        values, amounts, _ = take_step(
            lambda stage, y: field(stage_times[stage], y) if stage else at_start, carry.values, length
        )
        at_end = field(stage_times[-1], values)

        def conditions(
            t: Scalar, values: Values, totals: Totals, slopes: Values, rates: Values
        ) -> list[tuple[Array, Array]]:
            along = (jnp.ones_like(t), slopes, self.agenda.watched_totals(rates))
            found, changes = jax.jvp(functools.partial(self.agenda.conditions, standing), (t, values, totals), along)
            return list(zip(jax.tree.leaves(found), jax.lax.stop_gradient(jax.tree.leaves(changes)), strict=True))

        totals = jax.tree.map(jnp.add, standing.totals, self.agenda.watched_totals(amounts))
        before, after = (
            conditions(t, carry.values, standing.totals, *at_start),
            conditions(end, values, totals, *at_end),
        )
        return _Trial(values, amounts, at_start[1], *at_end, before, after)

    def _field(self, model: Model) -> Callable[[Scalar, Values], tuple[Values, Values]]:
        can_empty_a_group = any(own.regroup for own in pulses_in(model))
        few = next_to_nobody(jax.lax.stop_gradient(self.model.state(self.first).total)) if can_empty_a_group else None

        def field(t: Scalar, values: Values) -> tuple[Values, Values]:
            frozen = model.at(t)
            total = self.total if few is None else frozen.state(values).total + few
            return slopes_and_rates(frozen, t, values, self.integrated, total)

        if self.fused:
            return Trace(field, jnp.zeros(()), self.first).with_reciprocals()
        return jax.jit(field, inline=True)  # traced once, not once a stage


def _highest(arrays: list[Array]) -> Scalar:
    return functools.reduce(jnp.maximum, (own.max() for own in arrays), jnp.asarray(-NEVER, float))


def _overshoot(watched: list[Array], conditions: list[tuple[Array, Array]]) -> Scalar:
    """How long ago the first watched condition turned true, by Newton's method; negative if none has yet."""

    def since(is_watched: Array, value: Array, change: Array) -> Array:
        rises = is_watched & (change * NEVER > jnp.abs(value))
        return jnp.where(
            rises, value / jnp.where(rises, change, 1.0), jnp.where(is_watched & (value > 0), NEVER, -NEVER)
        )

    return _highest([since(own, *pair) for own, pair in zip(watched, conditions, strict=True)])


def _missed_top(watched: list[Array], trial: _Trial, length: Scalar) -> Scalar:
    """The share of a step after which a watched condition tops out, if it may have been true there; or else `NEVER`."""

    def top(is_watched: Array, before: tuple[Array, Array], after: tuple[Array, Array]) -> Array:
        (value, rise), fall = before, -after[1]
        share = rise / (rise + fall)
        turns = is_watched & (rise > 0) & (share > _EDGE) & (share < 1 - _EDGE)
        return jnp.where(turns & (value + rise * share * length > 0), -share, -NEVER)  # twice a parabola's height

    return -_highest(list(map(top, *jax.lax.stop_gradient((watched, trial.before, trial.after)))))


def _judge(
    clock: _Clock, end: Scalar, instant: Scalar, is_aimed: Flag, overshoot: Scalar, top: Scalar
) -> tuple[Flag, Flag, Scalar, Scalar]:
    """Whether to take a step, whether it ends on a crossing, and the `aim` and `halving` for the next."""
    t, length = clock.t, end - clock.t
    has_crossed, is_tiny = overshoot > 0, length <= 2 * instant
    has_top = (top < 1) & (overshoot < length * (1 - top)) & (length * top > 2 * instant)
    is_found = has_crossed & ((is_aimed & (overshoot <= instant)) | is_tiny) & ~has_top
    taken = is_found | ~(has_crossed | has_top)
    newton = end - overshoot + instant / 2  # just past the crossing, where the condition holds
    # Where a condition jumps, Newton's method would creep up on it.
    must_halve = has_crossed & ~((newton > t) & (overshoot < length))
    must_halve |= has_crossed & is_aimed & (clock.halving > 0) & (overshoot > length / 1e3)
    back = jnp.where(has_top, t + top * length, jnp.where(must_halve, t + length / 2, jnp.minimum(newton, end)))
    goes_on_halving = (clock.halving > 0) & (length > instant) & (overshoot < -length / 2)
    onward = jnp.where(is_aimed & ~is_found, jnp.where(goes_on_halving, end + length / 2, newton), NEVER)
    halving = jnp.where(taken, is_aimed & ~is_found & goes_on_halving, must_halve)
    return taken, is_found, jnp.where(taken, onward, back), halving.astype(float)


def _passes_needed(stepper: _Stepper, most_substeps: int) -> int:
    """A generous bound, with two stops a unit of time for reviews and reports."""
    model, times = stepper.model, stepper.times
    stops = len(times) + len(breaks_of(model)) + sum(len(own.times) for own in pulses_in(model))
    stops += 2 * max(len(times), 0 if is_traced(times) else math.ceil(times[-1] - times[0]))
    return (stops + _SPARE_PASSES // 4 * stepper.agenda.cells) * (
        most_substeps + 1
    ) + _SPARE_PASSES * stepper.agenda.cells


def _knots_needed(stepper: _Stepper, most_substeps: int) -> int:
    """The steps that the longest window can span."""
    times, windows = stepper.times, stepper.agenda.windows or [1.0]
    stops = len(times) if is_traced(times) else np.searchsorted(times, times + max(windows)) - np.arange(len(times))
    stops = int(np.max(stops)) + math.ceil(max(windows) * (2 + 1 / min(windows))) + 4 * stepper.agenda.cells
    return stops * most_substeps + 32 * stepper.agenda.cells


def solve_events(
    model: Model,
    times: Float[Array, " time"],
    substeps: Scalar,
    *,
    most_substeps: int | None = None,
    keep: Keep = None,
    stop: Scalar | None = None,
    differentiable: bool = False,
    batched: bool = False,
    corners: bool = False,
    gives_up: bool = False,
) -> Trajectory:
    """Take `substeps` steps between neighbouring output times and events. A run that cannot finish is NaN.

    Args:
        most_substeps: a bound on `substeps`, if that is traced.
        differentiable: allow derivatives, which bounds the number of switches.
        corners: return a `CorneredRun`.
        gives_up: fail a run as soon as it has more switches than it can list.
    """
    stepper = _Stepper(
        model,
        times,
        jnp.asarray(substeps, float),
        keep,
        stop,
        differentiable=differentiable,
        batched=batched,
        corners=corners,
    )
    most_substeps = most_substeps or int(substeps)
    carry, needed = stepper.initial(_knots_needed(stepper, most_substeps)), _passes_needed(stepper, most_substeps)
    size = max(_PASSES_IN_A_CHUNK, -(-needed // _MOST_CHUNKS_TO_DIFFERENTIATE) if differentiable else 0)
    series = jax.tree.map(
        lambda own: jnp.zeros((len(times), *own.shape)),
        ({name: carry.values[name] for name in stepper.kept}, carry.amounts, carry.corners, carry.corner_time),
    )

    def chunk(state: PyTree) -> PyTree:
        count, carry, series, lists = state
        one_pass = jax.checkpoint(stepper.one_pass, prevent_cse=False) if differentiable else stepper.one_pass
        carry, (slots, records, stops, entries) = jax.lax.scan(one_pass, carry, length=size)
        slots = slots.astype(jnp.int32)
        series = jax.tree.map(lambda known, new: known.at[slots].add(new, mode="drop"), series, records)
        return count + size, carry, series, stepper.agenda.listed(lists, stops, entries)

    def goes_on(state: PyTree) -> Flag:
        is_full = gives_up and stepper.agenda.is_full(state[3], state[1].standing)
        return unvmap_any(~(stepper.is_over(state[1]) | is_full)) & (state[0] < needed + _MOST_SPARE_PASSES)

    def chunk_if_needed(state: PyTree, _: None) -> tuple[PyTree, None]:
        return jax.lax.cond(goes_on(state), chunk, lambda same: same, state), None

    state = (0, carry, series, stepper.agenda.empty_lists(len(times)))
    if differentiable:
        state = jax.lax.scan(jax.checkpoint(chunk_if_needed, prevent_cse=False), state, length=-(-needed // size))[0]
    else:
        state = jax.lax.while_loop(goes_on, chunk, state)
    _, carry, series, lists = state

    is_solved = (carry.clock.output >= len(times)) & ~stepper.agenda.stopped(carry.standing)
    is_solved &= ~stepper.agenda.is_full(lists, carry.standing) if gives_up else True
    factor = jnp.where(is_solved, 1.0, np.nan)  # a product, so that gradients are NaN too
    states, amounts, *at_corners = jax.tree.map(lambda own: own * factor, series)
    flows = {name: own[1:].at[0].add(own[0]) if pulses_in(model) else own[1:] for name, own in amounts.items()}
    switches = stepper.agenda.switches(lists, carry.standing, carry.clock.t)
    run = run_of(model, jnp.asarray(times, float), states=states, flows=flows, switches=switches)
    if not corners:
        return run
    corner_states, corner_times = jax.tree.map(lambda own: own[1:], at_corners)
    return CorneredRun(**vars(run), corners=corner_states, corner_times=corner_times)
