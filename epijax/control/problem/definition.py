"""The optimal control problem, checked and traced.

    minimise    the mean, or the CVaR, over draws w of  f(run(x, w))
    subject to  g(run(x, w)) <= 0  on every draw, or with a given probability
                lower <= x <= upper

x holds the decision variables of every control, and `Dynamics` gives the run.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from epijax.analysis.reproduction import MOST_INFECTED_STATES, is_too_large_for_rt
from epijax.control.problem.campaign import Campaign
from epijax.control.problem.constraints import Constraint, Inequality, fraction
from epijax.control.problem.dynamics import ControlledRun, Dynamics, Policy
from epijax.control.problem.epidemic import DrawSets, Epidemic, method_to_try, run_count
from epijax.control.problem.events import AddedRule, Choices
from epijax.control.problem.functionals import Functional, RunFunction
from epijax.control.problem.parameterisation import FixedIntervals, Parameterisation
from epijax.control.problem.vaccination import Immunisation
from epijax.control.problem.variables import Between, Control
from epijax.core.events.pulse import pulses_in
from epijax.core.events.trigger import is_trigger, rules_in
from epijax.core.model import Model
from epijax.core.parameters import has_priors, normalise, unknowns
from epijax.core.schedules import Schedule
from epijax.core.validation.events import check_events, with_traced_conditions
from epijax.core.validation.values import is_abstract, prepare
from epijax.runtime.arguments import whole_number
from epijax.runtime.arrays import Array, along_first_axis, as_floats
from epijax.runtime.errors import InputError
from epijax.runtime.rows import take_rows
from epijax.runtime.trees import changed
from epijax.solve.engine import Method
from epijax.solve.steppers.grid import Times
from epijax.solve.steppers.jumps import find_jumps, with_jumps

Position = Float[np.ndarray, " variable"]
"""A policy scaled to the unit cube, where the solver works."""
Outcomes = list[Float[np.ndarray, "draw ..."]]
"""The objective's value on each draw, then each constraint's."""

_RANDOM_FIELDS = (
    "states",
    "flows",
    "between",
    "corners",
    "model",
    "switches",
)  # of a run: those that differ from draw to draw
_MOST_VALUES_UNREAD = 2e6  # in a run. Beyond it, the times between outputs would take gigabytes
_TOO_LARGE_FOR_RT = (
    f"The model has over {MOST_INFECTED_STATES:,} infected states, counting groups, so Rt at the end is left out. "
    "Check for yourself that the epidemic does not grow again once the controls are lifted."
)


class SolverOptions(NamedTuple):
    """The options of `optimize` that say how hard to try."""

    draws: int
    held_out: int
    starts: int
    max_evaluations: int
    seed: int

    def checked(self) -> "SolverOptions":
        """The same, if each is a whole number that is large enough."""
        least = {"held_out": 0, "seed": 0}
        return SolverOptions(*(whole_number(name, n, least=least.get(name, 1)) for name, n in self._asdict().items()))


def tail_mean(values: Float[np.ndarray, " draw"], level: float | None) -> float:
    """The CVaR: the mean of the values above their `level` quantile. For None, the mean of them all."""
    if level is None:
        return float(values.sum()) / len(values)
    room = len(values) * (1 - level)
    return float(np.sort(values)[::-1] @ np.clip(room - np.arange(len(values)), 0, 1) / room)


@dataclasses.dataclass(frozen=True, eq=False)
class ControlProblem:
    """Everything that defines an optimum. `limits` are the constraints that the controls bring."""

    epidemic: Epidemic
    dynamics: Dynamics
    controls: Mapping[str, Control]
    lower: Float[np.ndarray, " variable"]
    upper: Float[np.ndarray, " variable"]
    limits: tuple[Constraint, ...]
    minimize: RunFunction = lambda run: 0.0
    subject_to: tuple[Constraint, ...] = ()
    draws: DrawSets = dataclasses.field(default_factory=DrawSets)
    cvar: float | None = None

    @classmethod
    def of(cls, epidemic: Epidemic, controls: object) -> "ControlProblem":
        """The epidemic under these named controls, with no objective yet."""
        if not isinstance(controls, Mapping) or not all(
            isinstance(name, str) and isinstance(control, Control) for name, control in controls.items()
        ):
            if isinstance(controls, Mapping) and any(map(is_trigger, controls.values())):
                raise InputError(
                    "A trigger becomes a control by setting a level, as in "
                    "{'beta': ej.Reduce(rule=ej.Trigger([0, 0.7], on=..., off=...))}."
                )
            raise InputError(f"controls must be a dict such as {{'beta': ej.Reduce(max=0.5)}}; got {controls!r}.")
        if epidemic.offset and (settings := [name for name, own in controls.items() if isinstance(own, Between)]):
            raise InputError(
                f"To choose {settings[0]} would change the past that was fitted. Put ej.Between in a control's "
                "rule=, or in an ej.Campaign, which start where the data end."
            )
        # Controls that wrap the model go last, so that the others find its parameters under their own names.
        kinds = (Between, Immunisation, Campaign)
        ordered = sorted(controls, key=lambda name: np.dot([-1, 1, 2], [isinstance(controls[name], k) for k in kinds]))
        parts = [controls[name].lay_out(name, epidemic.example, epidemic.times.until) for name in ordered]
        parameterisations = tuple(part.parameterisation for part in parts)
        method = _within_intervals(epidemic.method, parameterisations, epidemic.times.every)
        dynamics = Dynamics(epidemic.model, parameterisations, epidemic.times, epidemic.offset, method)
        lower = np.concatenate([np.empty(0), *(part.lower.ravel() for part in parts)])
        upper = np.concatenate([np.empty(0), *(part.upper.ravel() for part in parts)])
        limits = tuple(limit for part in parts for limit in part.limits)
        if dynamics.has_events:
            dynamics = _with_checked_events(dynamics, epidemic.example, lower, upper)
        if any(rule.is_noisy for rule in dynamics.rules.values()):
            epidemic = epidemic.with_noisy_reports()
        return cls(epidemic, dynamics, dict(controls), lower, upper, limits)

    @property
    def is_searched(self) -> bool:
        """Whether outcomes move in jumps, and the open variables are few enough to search without gradients."""
        parts = self.dynamics.split(self.upper > self.lower)
        return bool(self.dynamics.rules) and not any(isinstance(own, FixedIntervals) and at.any() for own, at in parts)

    @functools.cached_property
    def constraints(self) -> dict[str, Constraint]:
        """By name: the user's constraints, then the limits."""
        named = [(_name_of(given, number), given) for number, given in enumerate((*self.subject_to, *self.limits))]
        names = [name for name, _ in named]
        return {name if names.count(name) == 1 else f"{name} [{at}]": given for at, (name, given) in enumerate(named)}

    @functools.cached_property
    def inequalities(self) -> tuple[Inequality, ...]:
        """The constraints in standard form."""
        return tuple(self._inequality(name, given) for name, given in self.constraints.items())

    @functools.cached_property
    def functionals(self) -> list[Functional]:
        """The traced objective, then each constraint's function."""
        bounded = [inequality.functional for inequality in self.inequalities]
        return [self.scalar("minimize", self.minimize), *bounded]

    @functools.cached_property
    def for_reference(self) -> "ControlProblem":
        """The problem on the reference solution's times. It is kept, as what the users' functions read may change."""
        dynamics, example = self.dynamics, self.epidemic.example
        size = len(example.compartments) * math.prod(example.shape) * len(dynamics.times.values)
        if size > _MOST_VALUES_UNREAD and not any(own.reads("states", "between") for own in self.functionals):
            return self.on_grid(dynamics.method, dynamics.subdivisions)
        return self.on_grid(dynamics.method, dynamics.reference_subdivisions)

    @functools.cached_property
    def abstract_run(self) -> ControlledRun:
        """A run with shapes in place of its arrays, on which functions are traced."""
        return self.dynamics.abstract_run(take_rows(self.draws.training, (0, ...)))

    @property
    def count(self) -> int:
        """The number of runs in one evaluation."""
        return run_count(self.draws.training)

    def policy_at(self, position: Position) -> Policy:
        """The policy at a position in the unit cube."""
        return np.clip(self.lower + position * (self.upper - self.lower), self.lower, self.upper)

    def position_of(self, policy: Policy) -> Position:
        """The position in the unit cube nearest to a policy."""
        span = self.upper - self.lower
        return np.clip((policy - self.lower) / np.where(span > 0, span, 1.0), 0.0, 1.0)

    def scalar(self, name: str, function: RunFunction) -> Functional:
        """A function of this problem's runs that must give one number."""
        traced = Functional.trace(name, function, self.abstract_run)
        if traced.shape:
            raise InputError(f"{name} must return one number, as .sum() or .max() does; got the shape {traced.shape}.")
        return traced

    def on_grid(self, method: Method, subdivisions: int) -> "ControlProblem":
        """The same problem on another grid. Its functions are traced again only if they see the change."""
        dynamics = dataclasses.replace(self.dynamics, method=method, subdivisions=subdivisions)
        changed = dataclasses.replace(self, dynamics=dynamics)
        if subdivisions == self.dynamics.subdivisions or not any(own.reads("between") for own in self.functionals):
            vars(changed).update(functionals=self.functionals, inequalities=self.inequalities)
        return changed

    def with_bounds(self, subject_to: tuple[Constraint, ...]) -> "ControlProblem":
        """The same problem with other bounds on the same functions, which are not traced again."""
        changed = dataclasses.replace(self, subject_to=subject_to)
        constraints = changed.constraints
        inequalities = tuple(map(self._inequality, constraints, constraints.values(), self.functionals[1:]))
        # The reference solution reads no bounds.
        vars(changed).update(functionals=self.functionals, inequalities=inequalities, for_reference=self.for_reference)
        return changed

    def objective_and_excesses(self, outcomes: Outcomes, scales: Sequence[Array]) -> tuple[float, list[float]]:
        """The objective, and each constraint's worst excess: over all draws, or at its probability."""
        bounded = zip(self.inequalities, outcomes[1:], scales, strict=True)
        return tail_mean(outcomes[0], self.cvar), [float(own.worst(x[None], scale)[0]) for own, x, scale in bounded]

    def _inequality(self, name: str, constraint: Constraint, functional: Functional | None = None) -> Inequality:
        functional = functional or Functional.trace(f"The constraint {name!r}", constraint.function, self.abstract_run)
        times, now, shape = self.dynamics.times.values, self.dynamics.now, functional.shape
        try:
            given = constraint.bound
            if isinstance(given, Schedule):
                given = along_first_axis(np.asarray(given.tabulate(times)), np.empty(shape))
            bound = np.broadcast_to(np.asarray(given, float), shape)
        except (TypeError, ValueError):
            bound = np.array(np.nan)
        if not bound.size or not np.all(constraint.sign * bound > -np.inf):
            raise InputError(
                f"The bound of the constraint {name!r} must be a number, or match its function's shape "
                f"{shape}, which must not be empty; got {constraint.bound!r}."
            )
        fields = (*_RANDOM_FIELDS, *(("controls", "pieces") if self.dynamics.rules else ()))
        varies = self.draws.training is not None and functional.reads(*fields)
        is_chance = varies and constraint.probability is not None
        applies = np.asarray(np.isfinite(bound))
        if now and functional.reads(*_RANDOM_FIELDS) and shape[:1] in (times.shape, times[1:].shape):
            applies = applies & along_first_axis(times[-len(bound) :] > now, bound)  # the past cannot be changed
        bound, level = as_floats(np.where(applies, bound, 0.0)), as_floats(constraint.probability if is_chance else 1)
        return Inequality(functional, bound, applies, level, constraint.sign, varies, is_chance)


def _within_intervals(method: Method, controls: Sequence[Parameterisation | Choices], every: float) -> Method:
    """The method with no longer a span than the controls leave room for, as a step ends wherever a level changes."""
    for control in controls:
        if isinstance(control, FixedIntervals) and len(control.edges) > 2 and method.span > 1:
            room = math.ceil((control.edges[1] - control.edges[0]) / every - 1e-9)
            method = dataclasses.replace(method, span=min(method.span, room))
    return method


def _with_checked_events(dynamics: Dynamics, example: Model, lower: Policy, upper: Policy) -> Dynamics:
    """Check the controls' rules and pulses against the model, and trace the user's own conditions."""
    model = dynamics.controlled(example, as_floats(lower), None)
    check_events(model)
    rules = rules_in(with_traced_conditions(model))

    def traced(control: Parameterisation | Choices) -> Parameterisation | Choices:
        if not isinstance(control, AddedRule) or control.template.follows:
            return control
        rule = rules[control.rule_name]
        return changed(control, template=changed(control.template, on=rule.on, off=rule.off))

    latest = dynamics.controlled(example, as_floats(upper), None)
    end, own_pulses = dynamics.offset + dynamics.times.until, pulses_in(dynamics.model)
    go_on = bool(rules_in(example)) or any(own.every is not None or unknowns([own.at]) for own in own_pulses)
    go_on |= any(np.max(own.at) > end for own in pulses_in(latest))
    return dataclasses.replace(dynamics, controls=tuple(map(traced, dynamics.controls)), events_go_on=bool(go_on))


def _name_of(constraint: Constraint, number: int) -> str:
    function = constraint.function
    own = repr(function) if dataclasses.is_dataclass(function) else getattr(function, "__name__", "<lambda>")
    return constraint.name or (f"subject_to[{number}]" if own == "<lambda>" or len(own) > 40 else own)


def describe_epidemic(given: object, times: Times, seed: int, verb: str) -> Epidemic:
    """The epidemic in whatever a user passed as the model."""
    whole_number("seed", seed, least=0)
    if isinstance(given, Model) and not has_priors(normalise(given)):
        model = prepare(given, verb)
        epidemic = Epidemic(model, model, times, Method(times.substeps()))
    else:
        from epijax.control.problem.uncertain import uncertain_epidemic  # numpyro is slow to import

        epidemic = uncertain_epidemic(given, times, seed, verb)
    if is_abstract(epidemic.example):
        raise InputError(f"{verb} cannot run under jit, grad or vmap; got a model with traced values.")
    jumps = find_jumps(epidemic.example, epidemic.offset + times.until)
    is_known = not epidemic.available and not epidemic.offset
    method = method_to_try(epidemic.example, times) if is_known else epidemic.method
    warnings = epidemic.warnings + ((_TOO_LARGE_FOR_RT,) if is_too_large_for_rt(epidemic.example) else ())
    return dataclasses.replace(epidemic, model=with_jumps(epidemic.model, jumps), method=method, warnings=warnings)


def describe_problem(
    epidemic: Epidemic, controls: object, minimize: object, subject_to: object, cvar: object, options: SolverOptions
) -> ControlProblem:
    """The problem in the arguments of `optimize`, which are checked here."""
    if not callable(minimize) or isinstance(minimize, type):
        raise InputError(f"minimize must be a function of the run, such as ej.TotalInfections(); got {minimize!r}.")
    subject_to = [subject_to] if isinstance(subject_to, Constraint) else subject_to
    if not isinstance(subject_to, Sequence) or not all(isinstance(given, Constraint) for given in subject_to):
        raise InputError(f"subject_to must be a list of ej.AtMost and ej.AtLeast; got {subject_to!r}.")
    problem = ControlProblem.of(epidemic, controls)
    if not problem.controls:
        raise InputError("controls must name something to optimise, such as {'beta': ej.Reduce(max=0.5)}; got none.")
    level = None if cvar is None else fraction("cvar", cvar)
    probabilities = [given.probability for given in subject_to if given.probability is not None]
    draws = problem.epidemic.split_draws(options.draws, options.held_out, probabilities)
    level = level if problem.epidemic.available else None
    return dataclasses.replace(problem, minimize=minimize, subject_to=tuple(subject_to), draws=draws, cvar=level)
