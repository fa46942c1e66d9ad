"""Running the model again at a posterior's draws."""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from epijax.analysis.existence import Why
from epijax.analysis.reproduction import reports_reproduction_number, rt_along_run
from epijax.core.parameters import outermost
from epijax.core.schedules import is_schedule
from epijax.core.trajectory import Status
from epijax.inference.density.coordinates import Target
from epijax.inference.density.draws import draws_in_a_call
from epijax.inference.density.problem import Problem, Study
from epijax.inference.particles.continuation import outcome_along_path
from epijax.inference.particles.setting import state_space
from epijax.inference.particles.state_space import StateSpace
from epijax.inference.priors.sites import Draw, given
from epijax.observe.noise.base import Noise
from epijax.runtime.arrays import Scalar, as_floats
from epijax.runtime.code_changes import forget_if_changed
from epijax.runtime.kernels import Kernel
from epijax.runtime.rows import map_rows
from epijax.solve.accuracy import status_of
from epijax.solve.engine import Method
from epijax.solve.steppers.grid import inside
from epijax.solve.stochastic.paths import StochasticMethod

_FINER = 16
USUAL_FORECAST = 28
"""The cells past the data that a replay reaches at least, so that Rt and a forecast share one."""


class Replay(NamedTuple):
    """What the draws imply, with the draw as every array's first axis.

    Attributes:
        rt, schedules: the value as each cell of the grid ends.
        expected, log_likelihood: the value for each row of each series.
        why_no_rt: a `Why`. Where a compartment that carries infection is not listed, `rt` is None.
        extinct: for a stochastic fit, whether nobody is infected as each cell ends.
    """

    rt: Any
    schedules: dict[str, Any]
    expected: tuple[Any, ...]
    log_likelihood: tuple[Any, ...]
    noise: tuple[Noise, ...]
    ok: Any
    why_no_rt: Any
    extinct: Any


def _replay(fixed: tuple[Problem | StateSpace, Any], draws: Draw, stop: Scalar) -> Replay:
    source, kind_of_rt = fixed
    problem = source.problem if isinstance(source, StateSpace) else source
    times = problem.times.values
    closing = times[:-1] + np.diff(times) * inside(np.float64(1.0))  # before any jump at the cell's end

    def one(draw: Draw) -> Replay:
        if isinstance(source, StateSpace):
            outcome = outcome_along_path(source, draw, stop)
        else:
            with given(draw):
                outcome = problem.outcome(stop, batched=True)
        states, extinct = {name: values[1:] for name, values in outcome.run.states.items()}, None
        if isinstance(source, StateSpace) and problem.model.infected:
            extinct = sum(states[name].reshape(len(closing), -1).sum(axis=1) for name in problem.model.infected) == 0
        rt, why = None, as_floats(0.0)
        if kind_of_rt is not None:
            rt, why = rt_along_run(outcome.model, jnp.asarray(closing), states, by_group=kind_of_rt == "by group")
        schedules = {name: node.tabulate(closing) for name, node in outermost(outcome.model, is_schedule).items()}
        noise = tuple(seen.noise for seen in outcome.observations)
        ok = status_of(outcome.run) == Status.OK
        return Replay(rt, schedules, outcome.expected, problem.log_likelihoods(outcome, stop), noise, ok, why, extinct)

    return jax.vmap(one)(draws)


def start_usual_replay(study: Study, method: Method) -> None:
    """Start compiling what a posterior's Rt and forecast will need, before there are any draws."""
    study = study.extended(study.timeline.horizon + USUAL_FORECAST * study.timeline.cell)
    sites = study.sites_until(study.times.until)
    rows = draws_in_a_call(study)
    example = {name: as_floats(np.zeros((rows, *site["shape"]))) for name, site in sites.items() if site["sampled"]}
    kind_of_rt = "overall" if reports_reproduction_number(study.example) else None
    Kernel(_replay, (study.problem(method), kind_of_rt), example, study.stop)


def replay(
    study: Study, method: Method, draws: Draw, *, rt: Literal["overall", "by group", None] = "overall"
) -> Replay:
    """The replay of draws that cover the study's padded grid, cut back to its horizon."""
    forget_if_changed((study.model, study.observations))
    kind_of_rt = rt if reports_reproduction_number(study.example) else None
    rows = draws_in_a_call(study)
    example = jax.tree.map(lambda column: np.resize(column, (rows, *column.shape[1:])), draws)

    def solve(method: Method, draws: Draw) -> Replay:
        source: Problem | StateSpace
        if isinstance(method, StochasticMethod):
            source = state_space(study, Target.of(study, Method()), method.scheme, method.substeps, draws)
        else:
            source = study.problem(method)
        kernel = Kernel(_replay, (source, kind_of_rt), example, study.stop)
        return map_rows(kernel, draws, rows, study.stop)

    if method.span > 1:  # long steps were checked only as far as the data go
        method = Method()
    whole = solve(method, draws)
    # A walk can take a forecast to rates that the fit's step cannot follow.
    if not whole.ok.all() and not method.stiff and not isinstance(method, StochasticMethod):
        failed = ~whole.ok
        finer = solve(Method(_FINER * method.substeps), jax.tree.map(lambda column: column[failed], draws))
        for old, new in zip(jax.tree.leaves(whole), jax.tree.leaves(finer), strict=True):
            old[failed] = new
    cells = round(study.timeline.horizon / study.timeline.cell)
    rt, schedules = jax.tree.map(lambda values: values[:, :cells], (whole.rt, whole.schedules))
    expected, log_likelihood = (
        tuple(values[:, : len(seen.data.values)] for values, seen in zip(series, study.observations, strict=True))
        for series in (whole.expected, whole.log_likelihood)
    )
    rt = None if (whole.why_no_rt == Why.UNLISTED).any() else rt
    return whole._replace(rt=rt, schedules=schedules, expected=expected, log_likelihood=log_likelihood)
