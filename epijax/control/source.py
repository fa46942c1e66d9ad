"""What a plan is made for: one model, a model with priors, or a posterior."""

import dataclasses
import math
import sys
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from epijax.control.controls import Control, Layout
from epijax.control.course import Course
from epijax.control.vaccination import Immunisation
from epijax.core.model import Model
from epijax.core.parameters import get_parameter, has_priors, named_nodes, normalise, unknowns, with_parameters
from epijax.core.validation.values import check_values, is_abstract, prepare
from epijax.runtime.arguments import whole_number
from epijax.runtime.arrays import as_floats
from epijax.runtime.errors import InputError
from epijax.solve.engine import Method
from epijax.solve.steppers.grid import Times
from epijax.solve.steppers.jumps import find_jumps, with_jumps

Draws = dict[str, np.ndarray] | None
"""Draws of the unknowns, stacked on a first axis; None for a model that has none."""


def count_of(draws: Draws) -> int:
    """The number of runs that these draws make."""
    return 1 if draws is None else len(next(iter(draws.values())))


def rows_of(draws: Draws, rows: Any) -> Draws:
    """Some of the draws, or with a whole number, one."""
    return None if draws is None else {name: np.asarray(values[rows]) for name, values in draws.items()}


@dataclasses.dataclass(frozen=True)
class Source:
    """A checked model and a way to draw its unknowns.

    Attributes:
        example: the model with a placeholder for each prior.
        offset: the model's time at which the plan starts: the last observation, for a posterior.
        date: the day that ends then, if known.
        available: how many different draws there are.
        doubts: reasons not to trust the fit, which every result made from it repeats.
    """

    model: Model
    example: Model
    times: Times
    method: Method
    offset: float = 0.0
    date: Any = None
    available: float = 0
    take: Callable[[int], Draws] = lambda count: None
    doubts: tuple[str, ...] = ()

    @classmethod
    def of(cls, given: Any, times: Times, seed: int, verb: str) -> "Source":
        """The source for whatever a user passed as the model."""
        whole_number("seed", seed, least=0)
        if is_posterior(given):
            source = cls._of_posterior(given, times, seed, verb)
        elif isinstance(given, Model) and has_priors(normalise(given)):
            source = cls._of_priors(given, times, seed, verb)
        else:
            model = prepare(given, verb)
            source = cls(model, model, times, Method(times.substeps()))
        if is_abstract(source.example):
            raise InputError(f"{verb} cannot run under jit, grad or vmap; got a model with traced values.")
        jumps = find_jumps(source.example, source.offset + times.until)
        return dataclasses.replace(source, model=with_jumps(source.model, jumps))

    @classmethod
    def _of_priors(cls, given: Model, times: Times, seed: int, verb: str) -> "Source":
        from epijax.inference.priors.sites import draw_priors, prepare_with_priors

        model, example = prepare_with_priors(given, times.until, verb)

        def take(count: int) -> Draws:
            draws = draw_priors(model, times.until, count, seed)
            _refuse_negative(model, example, draws)
            return draws

        return cls(model, example, times, Method(times.substeps()), available=np.inf, take=take, doubts=_unaided(model))

    @classmethod
    def _of_posterior(cls, post: Any, times: Times, seed: int, verb: str) -> "Source":
        from epijax.inference.priors.sites import prepare_with_priors, realise, sites_of

        offset = float(post.horizon)
        horizon = offset + times.until
        date = None if post.origin is None else post.origin + np.timedelta64(round(offset), "D")
        substeps = math.ceil(post.method.substeps * times.every / post.study.timeline.cell)
        method = Method(max(substeps, times.substeps()), post.method.stiff)
        doubts = tuple(f"The fit is in doubt: {concern}" for concern in post.diagnostics.warnings)
        doubts += _unaided(post.model)
        model, example = prepare_with_priors(post.model, horizon, verb)
        sites = sites_of(model, horizon)
        if post.size > 1 and sites:

            def take(count: int) -> Draws:
                taken = post.take(count, horizon=horizon, seed=seed)
                return {name: as_floats(taken[name]) for name in sites}

            return cls(model, example, times, method, offset, date, post.size, take, doubts)
        if sites:
            doubts += ("The fit is a single best estimate, so this result makes no allowance for uncertainty.",)
            known = realise(model, rows_of(post.take(1), 0) or {}, offset)
            model = normalise(jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, known))
        else:
            model = prepare(model, verb)
        return cls(model, model, times, method, offset, date, doubts=doubts)

    def lay_out(self, controls: Any) -> tuple[Course, list[Layout]]:
        """The course under these named controls, and each one's layout, in the course's order."""
        if not isinstance(controls, Mapping) or not all(
            isinstance(name, str) and isinstance(control, Control) for name, control in controls.items()
        ):
            raise InputError(f"controls must be a dict such as {{'beta': ej.Reduce(max=0.5)}}; got {controls!r}.")
        # Controls that wrap the model go last, so that the others find its parameters under their own names.
        ordered = sorted(controls, key=lambda name: isinstance(controls[name], Immunisation))
        layouts = [controls[name].lay_out(name, self.example, self.times.until) for name in ordered]
        levers = tuple(layout.lever for layout in layouts)
        return Course(self.model, levers, self.times, self.offset, self.method), layouts


def _unaided(model: Model) -> tuple[str, ...]:
    """A doubt about a model whose rates are expected to fall back by themselves."""
    from epijax.inference.priors.processes import MeanReverting
    from epijax.inference.priors.waves import Waves

    return tuple(
        f"The prior on {name} assumes that it returns to a level unaided, so too little action may seem enough. "
        "To plan, use ej.RandomWalk there (--transmission walk)."
        for name, node in named_nodes(model).items()
        if isinstance(node, MeanReverting | Waves)
    )


def _refuse_negative(model: Model, example: Model, draws: dict[str, np.ndarray]) -> None:
    """Refuse draws below 0 of a parameter that cannot be. One that can, such as a coefficient, passes."""
    priors = unknowns(model)
    for name in priors:
        if name not in draws or not np.any(below := draws[name] < 0):
            continue
        # Only just below 0, as the other unknowns hold placeholders that a real draw could outweigh.
        trial = as_floats(np.where(below.any(axis=0), -1e-9, get_parameter(example, name)))
        try:
            check_values(with_parameters(example, {name: trial}), placeholders=priors.keys() - {name})
        except InputError:
            raise InputError(
                f"{name} must not be negative; its prior gave {draws[name].min():.3g}. "
                "Use a prior on positive values, such as LogNormal or TruncatedNormal(..., low=0)."
            ) from None


def is_posterior(given: Any) -> bool:
    """Whether this is a posterior. None can exist before its module is imported, which is slow."""
    module = sys.modules.get("epijax.inference.results.posterior")
    return module is not None and isinstance(given, module.Posterior)
