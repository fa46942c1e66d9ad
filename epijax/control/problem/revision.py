"""The problem of revising a plan that is under way, as in receding-horizon control: the past is fixed."""

import dataclasses
from typing import TYPE_CHECKING, cast

import numpy as np

from epijax.control.problem.controls import non_negative
from epijax.control.problem.definition import ControlProblem, SolverOptions, describe_epidemic, describe_problem
from epijax.control.problem.dynamics import Policy
from epijax.control.problem.events import Choices
from epijax.control.problem.parameterisation import MovableBlock, OnParameter, Parameterisation, Values
from epijax.core.model import Model
from epijax.runtime.arrays import as_floats
from epijax.runtime.errors import InputError
from epijax.solve.steppers.grid import Times

if TYPE_CHECKING:
    from epijax.inference.results.posterior import Posterior


def revised_problem(
    earlier: ControlProblem,
    policy: Policy,
    model: "Model | Posterior",
    now: float | None,
    until: float | None,
    options: SolverOptions,
) -> ControlProblem:
    """The problem of `Plan.replan`, for the `policy` that solved an `earlier` one."""
    post, before = _as_posterior(model), earlier.dynamics
    fitted = post is not None
    if chosen := [own.name for own in before.controls if isinstance(own, Choices)]:
        raise InputError(
            f"replan revises levels by date, and {chosen[0]!r} is a rule, a campaign or a number. "
            "Call ej.optimize on the later fit, with guess= this plan."
        )
    times = Times.checked(before.times.until if until is None else until, before.times.every)
    offset, date = earlier.epidemic.offset, earlier.epidemic.date
    if post is not None:
        if post.paths:
            raise InputError("replan reruns the past as an ODE, so it cannot take a stochastic fit. Use ej.optimize.")
        if now is not None:
            raise InputError(f"A posterior's data end at the present, so leave out now=; got {now!r}.")
        if date is not None and post.origin is not None:  # the new data may begin on another day
            offset = (date - post.origin) / np.timedelta64(1, "D")
        now = post.horizon - offset
    elif now is None:
        raise InputError("replan needs now=, the time up to which the plan has been followed; got a model without it.")
    latest = min(times.until, before.times.until)
    is_within = before.now <= non_negative("now", max(now, 0) if fitted else now, single=True) <= latest
    if not is_within or now < 0 or now == times.until or offset < 0:
        raise InputError(
            f"The present must lie within the plan, from t = {before.now:g} to before its end at {latest:g}, "
            f"and the data must reach back to its start; got t = {now:g}. Use ej.optimize for a new plan."
        )
    ahead = Times(times.until - now if fitted else offset + times.until, times.every)
    epidemic = describe_epidemic(model, ahead, options.seed, "replan")
    epidemic = dataclasses.replace(epidemic, times=times, offset=offset, date=date)
    problem = describe_problem(epidemic, earlier.controls, earlier.minimize, earlier.subject_to, earlier.cvar, options)

    dynamics, lower, upper = problem.dynamics, problem.lower.copy(), problem.upper.copy()
    carried = dynamics.split(carried_over(earlier, policy, problem, later=0.0))
    followed = [(cast(Parameterisation, control), values) for control, values in carried]
    for (control, values), (_, low), (_, high) in zip(followed, *map(dynamics.split, (lower, upper)), strict=True):
        _fix_past(control, values, low, high, now)
    if not np.any(upper > lower):
        raise InputError(f"Every level of the plan is already under way at t = {now:g}. Give a later until=.")
    controls = tuple(_holding(control, values, now) if fitted else control for control, values in followed)
    dynamics = dataclasses.replace(dynamics, controls=controls, now=float(now), fitted_to_now=fitted)
    return dataclasses.replace(problem, dynamics=dynamics, lower=lower, upper=upper)


def carried_over(earlier: ControlProblem, policy: Policy, problem: ControlProblem, later: float) -> np.ndarray:
    """An earlier problem's policy for one whose clock starts `later`, matched by name and by time."""
    known = {control.name: (control, values) for control, values in earlier.dynamics.split(policy)}
    parts = []
    for control, part in problem.dynamics.split(problem.lower):
        before, old = known.get(control.name, (control, None))
        if old is not None and type(before) is type(control) and before.shape[1:] == control.shape[1:]:
            if isinstance(control, Choices) or isinstance(before, Choices):
                part = old if old.shape == part.shape else part
            elif isinstance(control, MovableBlock):
                part = old - np.array([later, 0.0, 0.0])
            else:
                edges = control.pieces(part)[0] + later
                part = old[np.searchsorted(before.pieces(old)[0][1:-1], (edges[:-1] + edges[1:]) / 2)]
        parts.append(part.ravel())
    return np.concatenate(parts)


def _as_posterior(given: object) -> "Posterior | None":
    if isinstance(given, Model):
        return None
    from epijax.inference.results.posterior import Posterior  # numpyro is slow to import

    return given if isinstance(given, Posterior) else None


def _fix_past(control: Parameterisation, values: Values, lower: Values, upper: Values, now: float) -> None:
    """Narrow the bounds, in place, so that whatever began before `now` stays as it was."""
    edges = control.pieces(values)[0]
    if not isinstance(control, MovableBlock):
        begun = edges[:-1] < now
    elif edges[0] < now:
        begun = np.array([True, edges[1] <= now, True])
        lower[1] = min(upper[1], max(lower[1], now - edges[0]))
    else:
        begun = np.zeros(3, bool)
        lower[0] = max(lower[0], now)
    lower[begun] = upper[begun] = values[begun]


def _holding(control: Parameterisation, values: Values, now: float) -> Parameterisation:
    """The control on a parameter whose fitted value already reflects the level just before `now`."""
    level = control.level(values, 0.0, np.empty(0))
    piece = int(np.searchsorted(level.at, now))
    if not isinstance(control.effect, OnParameter) or not piece:
        return control
    held = level.values[piece : piece + 1] if level.values.ndim > 1 else level.values[piece]
    return dataclasses.replace(control, effect=dataclasses.replace(control.effect, held=as_floats(held)))
