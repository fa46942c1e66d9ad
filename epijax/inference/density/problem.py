"""A model and its observations, joined into one numpyro model."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from numpyro import handlers

from epijax.analysis.reproduction import MOST_INFECTED_STATES, is_too_large_for_rt
from epijax.checks import Check
from epijax.core.model import Model
from epijax.core.parameters import has_priors, named_nodes, normalise, unknowns, with_parameters
from epijax.core.trajectory import Trajectory, as_in_run
from epijax.core.transforms.rewiring import changed
from epijax.core.validation.events import check_for_fitting
from epijax.core.validation.values import require_model, warn_if_unseeded
from epijax.inference.priors.introductions import unexplained_waves, with_imports_placed
from epijax.inference.priors.regression import Regression
from epijax.inference.priors.sites import prepare_with_priors, sample_unknowns, trace_sites
from epijax.observe.observations import Observation
from epijax.observe.timeline import Layout, Timeline
from epijax.runtime.arrays import Array, Scalar, as_floats
from epijax.runtime.code_changes import forget_if_changed
from epijax.runtime.errors import InputError
from epijax.runtime.kernels import Kernel
from epijax.solve.engine import Method, integrate
from epijax.solve.method import fastest_rate, first_method, has_implicit_steps, suits_long_steps
from epijax.solve.steppers.grid import Times
from epijax.solve.steppers.jumps import find_jumps, with_jumps

# A short series tends to follow a fast outbreak, and a few more steps cost less than compiling again.
_FEWEST_STEPS = 56
_TOO_LARGE_FOR_RT = Check(
    "no_r0",
    f"The model has over {MOST_INFECTED_STATES:,} infected states, counting groups, so the fit leaves out R0 and Rt. "
    "ej.r0 gives R0 for one set of values, in minutes and several gigabytes.",
)


class Outcome(NamedTuple):
    """The model and observations with values for their priors, the run, and what it expects of each series."""

    model: Model
    observations: tuple[Observation, ...]
    run: Trajectory
    expected: tuple[Any, ...]


class Problem(eqx.Module):
    """What compiled code sees of a fit. Everything that differs between data sets is an array."""

    model: Model
    observations: tuple[Observation, ...]
    layouts: tuple[Layout, ...]
    times: Times = eqx.field(static=True)
    method: Method = eqx.field(static=True)

    def sample_priors(self, horizon: float | None = None) -> tuple[Model, tuple[Observation, ...]]:
        """Inside a numpyro model: the model and the observations, with values for their priors."""
        horizon = horizon or self.times.until
        model = sample_unknowns(self.model, horizon)
        observations = []
        for observation in self.observations:
            prefix = f"{observation.name}."
            noise = sample_unknowns(observation.noise, horizon, prefix=prefix)
            observations.append(sample_unknowns(with_parameters(observation, {"noise": noise}), horizon, prefix=prefix))
        return model, tuple(observations)

    @property
    def keep(self) -> tuple[str, ...]:
        """What a run must hold: the compartments, and the flows that are observed."""
        return tuple(dict.fromkeys([*self.model.compartments, *(seen.source for seen in self.observations)]))

    def outcome(self, stop: Scalar, *, batched: bool = False, every_flow: bool = False) -> Outcome:
        """Inside a numpyro model: the run up to `stop`, and what it expects."""
        model, observations = self.sample_priors()
        observations = tuple(seen.for_reports(layout) for seen, layout in zip(observations, self.layouts, strict=True))
        times = self.times.values
        run = integrate(model, times, self.method, keep=None if every_flow else self.keep, stop=stop, batched=batched)
        model, series = as_in_run(model, run), zip(observations, self.layouts, strict=True)
        expected = (seen.expected(run, times, layout, model) for seen, layout in series)
        return Outcome(model, observations, run, tuple(expected))

    def log_likelihoods(self, outcome: Outcome, stop: Scalar) -> tuple[Any, ...]:
        """The log likelihood of each row of each series, counting those that end by `stop`."""
        series = zip(outcome.observations, outcome.expected, self.layouts, strict=True)
        return tuple(seen.log_likelihood(expected, layout, stop) for seen, expected, layout in series)


def _fastest_rates(problem: Problem, seeds: Array) -> Array:
    def at_draw(seed: Scalar) -> Scalar:
        with handlers.seed(rng_seed=jax.random.key(seed)):
            return fastest_rate(problem.sample_priors()[0])

    return jax.lax.map(at_draw, seeds)


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    """A checked model and observations, as the user gave them, with their timeline."""

    model: Model
    observations: tuple[Observation, ...]
    timeline: Timeline
    example: Model
    """The model with placeholders for its priors."""
    room: float = 0.0
    """The grid reaches at least this far, so that studies of different lengths share their compiled code."""
    checks: tuple[Check, ...] = ()
    """What was found in the data."""

    @classmethod
    def checked(cls, model: Model, observations: Observation | Sequence[Observation], verb: str) -> "Study":
        """Check the two, alone and together. Nothing compiles."""
        listed = tuple(observations) if isinstance(observations, list | tuple) else (observations,)
        if not listed or not all(isinstance(seen, Observation) for seen in listed):
            raise InputError(
                f"{verb} needs an observation, such as ej.Incidence('onset', cases), or a list of them; "
                f"got {type(observations).__name__}."
            )
        forget_if_changed(listed)
        names = [seen.name for seen in listed]
        if len(set(names)) < len(names):
            raise InputError(f"Observations must have distinct names; got {names}. Give each its own name=.")
        timeline = Timeline.spanning([seen.data for seen in listed], [float(seen.start) for seen in listed])
        require_model(model, verb)
        model, listed = with_imports_placed(model, listed, timeline, verb)
        model, example = prepare_with_priors(model, timeline.horizon, verb)
        check_for_fitting(model, verb)
        listed = tuple(seen.in_group_order(example) for seen in listed)
        for seen in listed:
            seen.check_against(example)
        for owner in (model, *listed):
            for name, node in named_nodes(owner).items():
                if isinstance(node, Regression):
                    node.check_origin(name, timeline)
        if verb != "particle_filter" and not has_priors((model, listed)):
            raise InputError(f"{verb} needs something to estimate: put a prior in place of a number. Got none.")
        if not any(name.startswith("initial") for name in unknowns(model)):
            warn_if_unseeded(example)
        found = tuple(check for seen in listed for check in seen.checks)
        found += unexplained_waves(model, example, listed, timeline)
        found += (_TOO_LARGE_FOR_RT,) if is_too_large_for_rt(example) else ()
        return cls(model, tuple(map(normalise, listed)), timeline, example, checks=found)

    def first_method(self) -> Method:
        """The method to try first. It is refined if the reference solution disagrees."""
        # The example's rates mean little where they are placeholders, but asking the priors needs a compilation.
        if self.example.shape:
            may_differ = suits_long_steps(self.example, self.times)
        else:
            may_differ = first_method(self.example, self.times).stiff
        return self.method_by_priors if may_differ else Method(self._substeps)

    @property
    def _substeps(self) -> int:
        return max(1, _FEWEST_STEPS // (len(self.times.values) - 1))

    @functools.cached_property
    def method_by_priors(self) -> Method:
        """The method for the rates that the priors expect. It errs towards slow ones, as vague priors reach far."""
        if not has_implicit_steps(self.example):
            return Method(self._substeps)
        bare, seeds = Problem(self.model, (), (), self.times, Method()), np.arange(16, dtype=np.int32)
        try:
            rate = float(np.quantile(np.asarray(Kernel(_fastest_rates, bare, seeds, brief=True)(seeds)), 0.25))
        except NotImplementedError:  # an improper prior has no draws
            return Method(self._substeps)
        return first_method(self.example, self.times, self._substeps, rate)

    def extended(self, horizon: float) -> "Study":
        """The same study, with missing rows added to each series until it reaches `horizon`."""
        observations, ends = [], []
        for seen in self.observations:
            shift = self.timeline.ends(seen.data, float(seen.start))[-1] - seen.data.ends[-1]
            data = seen.data.extended(horizon - shift)
            observations.append(with_parameters(seen, {"data": data}))
            ends.append(float(data.ends[-1] + shift))
        timeline = self.timeline._replace(horizon=max(ends))
        room = self.room and self.room + timeline.horizon - self.timeline.horizon
        return dataclasses.replace(self, observations=tuple(observations), timeline=timeline, room=room)

    @property
    def stop(self) -> np.ndarray:
        """The time up to which the model must run."""
        return as_floats(self.timeline.horizon)

    @property
    def times(self) -> Times:
        """The padded grid."""
        return self.timeline.times(max(self.timeline.horizon, self.room))

    def problem(self, method: Method, *, padded: bool = True) -> Problem:
        """The study in the form that compiled code takes."""
        times = self.times if padded else Times(self.timeline.horizon, self.timeline.cell)
        bare, layouts = zip(
            *(one.on_grid(self.example, self.timeline, times) for one in self.observations), strict=True
        )
        return Problem(with_jumps(self.model, find_jumps(self.example, times.until)), bare, layouts, times, method)

    @functools.cached_property
    def sites(self) -> dict[str, dict[str, Any]]:
        """The sites that cover the data and no more, as `trace_sites` describes them."""
        return self.sites_until(self.timeline.horizon)

    def sites_until(self, horizon: float) -> dict[str, dict[str, Any]]:
        """The sites that cover `horizon`."""
        observations = tuple(changed(seen, data=None, checks=()) for seen in self.observations)
        bare = Problem(self.model, observations, (), self.timeline.times(horizon), Method())
        return trace_sites(bare, Problem.sample_priors, horizon)
