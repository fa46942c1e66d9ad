"""Revising a plan that is under way."""

import dataclasses
from typing import Any

import numpy as np

from epijax.control.controls import non_negative
from epijax.control.levers import BlockLever, Lever, OnParameter
from epijax.control.optimize import pose
from epijax.control.plan import Plan
from epijax.control.solving import carried_over, solve
from epijax.control.source import Source, is_posterior
from epijax.runtime.arrays import as_floats
from epijax.runtime.errors import InputError
from epijax.solve.steppers.grid import Times


def replan(plan: Plan, model: Any, now: float | None, until: float | None) -> Plan:
    """`Plan.replan`."""
    earlier, fitted = plan.problem, is_posterior(model)
    times = Times.checked(earlier.course.times.until if until is None else until, earlier.course.times.every)
    offset, date = earlier.source.offset, earlier.source.date
    if fitted:
        if now is not None:
            raise InputError(f"A posterior's data end at the present, so leave out now=; got {now!r}.")
        if date is not None and model.origin is not None:  # the new data may begin on another day
            offset = (date - model.origin) / np.timedelta64(1, "D")
        now = model.horizon - offset
    elif now is None:
        raise InputError("replan needs now=, the time up to which the plan has been followed; got a model without it.")
    latest = min(times.until, earlier.course.times.until)
    if not earlier.course.now <= non_negative("now", max(now, 0) if fitted else now, single=True) <= latest or (
        now < 0 or now == times.until or offset < 0
    ):
        raise InputError(
            f"The present must lie within the plan, from t = {earlier.course.now:g} to before its end at {latest:g}, "
            f"and the data must reach back to its start; got t = {now:g}. Use ej.optimize for a new plan."
        )
    ahead = Times(times.until - now if fitted else offset + times.until, times.every)
    source = dataclasses.replace(
        Source.of(model, ahead, plan.effort.seed, "replan"), times=times, offset=offset, date=date
    )
    problem = pose(source, earlier.controls, earlier.minimize, earlier.subject_to, earlier.cvar, plan.effort)

    same_clock = dataclasses.replace(earlier, course=dataclasses.replace(earlier.course, offset=offset))
    course, lower, upper = problem.course, problem.lower.copy(), problem.upper.copy()
    followed = course.split(carried_over(same_clock, plan.values, problem))
    for lever, values, low, high in zip(course.levers, followed, course.split(lower), course.split(upper), strict=True):
        _pin_past(lever, values, low, high, now)
    levers = [
        _holding(lever, own, now) if fitted else lever for lever, own in zip(course.levers, followed, strict=True)
    ]
    course = dataclasses.replace(course, levers=tuple(levers), now=float(now), fitted_to_now=fitted)
    problem = dataclasses.replace(problem, course=course, lower=lower, upper=upper)
    if not np.any(upper > lower):
        raise InputError(f"Every level of the plan is already under way at t = {now:g}. Give a later until=.")
    return solve(problem, plan.effort, dataclasses.replace(plan, problem=same_clock))


def _pin_past(lever: Lever, values: np.ndarray, lower: np.ndarray, upper: np.ndarray, now: float) -> None:
    """Narrow the bounds, in place, so that whatever began before `now` stays as it was."""
    edges = lever.pieces(values)[0]
    if not isinstance(lever, BlockLever):
        begun = edges[:-1] < now
    elif edges[0] < now:
        begun = np.array([True, edges[1] <= now, True])
        lower[1] = min(upper[1], max(lower[1], now - edges[0]))
    else:
        begun = np.zeros(3, bool)
        lower[0] = max(lower[0], now)
    lower[begun] = upper[begun] = values[begun]


def _holding(lever: Lever, values: np.ndarray, now: float) -> Lever:
    """The lever for a parameter whose fitted value already reflects the level just before `now`."""
    level = lever.level(values, 0.0, np.empty(0))
    piece = int(np.searchsorted(level.at, now))
    if not isinstance(lever.effect, OnParameter) or not piece:
        return lever
    held = level.values[piece : piece + 1] if level.values.ndim > 1 else level.values[piece]
    return dataclasses.replace(lever, effect=dataclasses.replace(lever.effect, held=as_floats(held)))
