"""The best policy, under hard constraints and under uncertainty."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from epijax.control.chance import split_draws
from epijax.control.constraints import Constraint, fraction
from epijax.control.controls import Control
from epijax.control.plan import Effort, Plan
from epijax.control.problem import Problem
from epijax.control.solving import announced, solve
from epijax.control.source import Source
from epijax.runtime.errors import InputError
from epijax.solve.steppers.grid import Times


def optimize(
    model: Any,
    until: float,
    *,
    controls: Mapping[str, Control],
    minimize: Callable[[Any], Any],
    subject_to: Sequence[Constraint] = (),
    every: float = 1.0,
    cvar: float | None = None,
    draws: int = 200,
    held_out: int = 1000,
    starts: int | None = None,
    guess: Plan | None = None,
    max_evaluations: int = 20_000,
    seed: int = 0,
) -> Plan:
    """Find the controls that minimise a function of the run while keeping the constraints.

    An impossible problem, or a search that does not converge, gives a plan that says so, and a warning.

    Args:
        model: a model, a model with priors, or a posterior. With a posterior the plan's clock starts at the last
            observation, where each draw goes on from its own state.
        until: the length of the plan.
        controls: by name, such as `{"beta": ej.Reduce(max=0.5, every=7)}`.
        minimize: any function of the run that JAX can trace and that returns one number.
        subject_to: `AtMost` and `AtLeast` constraints.
        every: the spacing of the run's output times.
        cvar: under uncertainty, minimise the mean of the outcomes beyond this quantile, not of them all:
            0.9 for the worst tenth.
        draws: the number of draws to optimise on. At most half of a posterior's are used for this.
        held_out: the number of other draws to judge the plan on, as far as a posterior has them.
        starts: the number of starting policies: 3 by default, or with a `guess` only that.
        guess: an earlier plan to start from.
        max_evaluations: the most gradients to spend on one start.

    Raises:
        InputError: an argument breaks a rule.
        SolveError: the model, the objective or a constraint cannot be evaluated.
    """
    if guess is not None and not isinstance(guess, Plan):
        raise InputError(f"guess must be a plan that ej.optimize returned; got {guess!r}.")
    starts = (3 if guess is None else 1) if starts is None else starts
    effort = Effort.checked(draws, held_out, starts, max_evaluations, seed)
    source = Source.of(model, Times.checked(until, every), seed, "optimize")
    return announced(solve(pose(source, controls, minimize, subject_to, cvar, effort), effort, guess))


def pose(source: Source, controls: Any, minimize: Any, subject_to: Any, cvar: float | None, effort: Effort) -> Problem:
    """The checked problem."""
    if not callable(minimize) or isinstance(minimize, type):
        raise InputError(f"minimize must be a function of the run, such as ej.TotalInfections(); got {minimize!r}.")
    subject_to = [subject_to] if isinstance(subject_to, Constraint) else subject_to
    if not isinstance(subject_to, Sequence) or not all(isinstance(given, Constraint) for given in subject_to):
        raise InputError(f"subject_to must be a list of ej.AtMost and ej.AtLeast; got {subject_to!r}.")
    course, layouts = source.lay_out(controls)
    if not layouts:
        raise InputError("controls must name something to optimise, such as {'beta': ej.Reduce(max=0.5)}; got none.")
    cvar = None if cvar is None else fraction("cvar", cvar)
    probabilities = [given.probability for given in subject_to if given.probability is not None]
    problem = Problem(
        source,
        course,
        dict(controls),
        np.concatenate([layout.lower.ravel() for layout in layouts]),
        np.concatenate([layout.upper.ravel() for layout in layouts]),
        minimize,
        tuple(subject_to),
        tuple(limit for layout in layouts for limit in layout.limits),
        split_draws(source, effort.draws, effort.held_out, probabilities),
    )
    return dataclasses.replace(problem, cvar=cvar) if source.available else problem
