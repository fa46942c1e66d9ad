"""Scenarios side by side, on the same draws: common random numbers, so that differences are paired."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float

from epijax.control.problem.constraints import TOLERANCE
from epijax.control.problem.controls import Control, PerGroup
from epijax.control.problem.definition import ControlProblem, describe_epidemic
from epijax.control.problem.epidemic import DrawSets, Epidemic
from epijax.control.problem.functionals import RunFunction
from epijax.control.problem.objectives import TotalDeaths, TotalInfections, death_flows, infection_flows
from epijax.control.problem.reference import ReferenceSolution, ReferenceSolver
from epijax.control.results.plan import Plan
from epijax.control.results.tables import number
from epijax.control.verification.diagnostics import negativity_warnings, resurgence, warn
from epijax.core.model import Model
from epijax.core.trajectory import Trajectory
from epijax.runtime.arguments import whole_number
from epijax.runtime.errors import InputError
from epijax.solve.steppers.grid import Times

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from epijax.inference.results.posterior import Posterior

BASELINE = "baseline"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` returns. Print it for the table.

    Attributes:
        runs: each scenario's run, the baseline first; under uncertainty, batches whose rows are paired.
        outcomes: for each scenario, each outcome's value on each draw.
    """

    runs: Mapping[str, Trajectory]
    outcomes: Mapping[str, Mapping[str, Float[np.ndarray, " draw"]]]
    infected: tuple[str, ...]
    date: pd.Timestamp | None

    def to_frame(self) -> pd.DataFrame:
        """By scenario and outcome: the median and 95% interval of the outcome, and of the number `averted`.

        What is averted is taken draw by draw. Without uncertainty the intervals are NaN.
        """

        def band(values: np.ndarray) -> list[float]:
            return [np.median(values), *(np.quantile(values, [0.025, 0.975]) if len(values) > 1 else [np.nan] * 2)]

        rows = {
            (scenario, name): band(values) + band(self.outcomes[BASELINE][name] - values)
            for scenario, outcomes in self.outcomes.items()
            for name, values in outcomes.items()
        }
        index = pd.MultiIndex.from_tuples(list(rows), names=["scenario", "outcome"])
        columns = ["median", "lower", "upper", "averted", "averted_lower", "averted_upper"]
        return pd.DataFrame(list(rows.values()), index=index, columns=columns)

    def plot(self, *names: str, ax: "Axes | None" = None) -> "Axes":
        """The sum of these compartments or flows, by default the infected, in each scenario."""
        from epijax.control.results.figures import plot_comparison  # matplotlib is slow to import

        return plot_comparison(self.runs, names or self.infected, self.date, ax)

    def __repr__(self) -> str:
        return self.to_frame().dropna(axis=1, how="all").to_string(float_format=number)


def compare(
    model: "Model | Posterior",
    until: float,
    *,
    scenarios: Mapping[str, Plan | Mapping[str, Control]],
    fatality: PerGroup | None = None,
    outcomes: Mapping[str, RunFunction] | None = None,
    every: float = 1.0,
    draws: int = 1000,
    seed: int = 0,
) -> Comparison:
    """Run scenarios on the same draws, and count the infections and deaths that each averts.

    Args:
        model: a model, a model with priors, or a posterior, as for `optimize`.
        scenarios: by name, a plan, or a dict of controls with given values: `{"beta": ej.Reduce(values=0.3)}`.
            They are set against the one called "baseline", which by default has no controls.
        fatality: the probability that an infection kills, for a model with no `dead` compartment.
        outcomes: further functions of the run to count, by name.
        draws: the number of draws, as far as a posterior has them.

    Returns:
        A `Comparison`: each scenario's runs and outcomes, and a table of what each averts.
    """
    if not isinstance(scenarios, Mapping) or not scenarios:
        raise InputError(f"scenarios must be a dict of plans, or of dicts of controls, by name; got {scenarios!r}.")
    epidemic = describe_epidemic(model, Times.checked(until, every), seed, "compare")
    measures = _measures(epidemic.example, fatality, outcomes)
    taken = DrawSets(epidemic.take(int(min(whole_number("draws", draws), epidemic.available))))
    solvers = {}
    for name, given in {BASELINE: {}, **scenarios}.items():  # each starts compiling, so all are built before any runs
        problem = _scenario(name, given, epidemic, taken)
        functionals = [problem.scalar(f"The outcome {label!r}", measure) for label, measure in measures.items()]
        functionals += [inequality.functional for inequality in problem.inequalities]
        solvers[name] = problem, ReferenceSolver(problem, functionals, functionals)
    warn(epidemic.warnings)
    runs, results = {}, {}
    for name, (problem, solver) in solvers.items():
        reference = solver(problem.lower, taken.training)
        runs[name], results[name] = reference.run, dict(zip(measures, reference.outcomes, strict=False))
        warn(f"In the scenario {name!r}, {warning}" for warning in _warnings(problem, reference, len(measures)))
    example = epidemic.example
    return Comparison(runs, results, tuple(example.infected or example.compartments[:1]), epidemic.date)


def _measures(model: Model, fatality: PerGroup | None, outcomes: object) -> dict[str, RunFunction]:
    if outcomes is not None and not (isinstance(outcomes, Mapping) and all(map(callable, outcomes.values()))):
        raise InputError(f"outcomes must be a dict of functions of the run, by name; got {outcomes!r}.")
    measures: dict[str, RunFunction] = {}
    if infection_flows(model) or not outcomes:
        measures["infections"] = TotalInfections()
    if fatality is not None or death_flows(model):
        measures["deaths"] = TotalDeaths(fatality)
    return measures | dict(outcomes or {})


def _controls_of(name: str, plan: Plan, epidemic: Epidemic) -> Mapping[str, Control]:
    """A plan's controls, unless they would be moved to other days than those that they were made for."""
    if plan.problem.dynamics.fitted_to_now:
        raise InputError(f"The plan {name!r} was revised on a later fit, so its clock starts before the data end.")
    made_for = plan.problem.epidemic
    is_dated = made_for.date is not None and epidemic.date is not None
    then, now = (f"{own.date:%Y-%m-%d}" if is_dated else f"t = {own.offset:g}" for own in (made_for, epidemic))
    if made_for.offset and epidemic.offset and then != now:
        raise InputError(
            f"The plan {name!r} starts at {then}, but this fit's data end at {now}. Revise it with .replan(), "
            "or pass its .controls to start the same levels from the end of these data."
        )
    return plan.controls


def _scenario(name: str, given: object, epidemic: Epidemic, draws: DrawSets) -> ControlProblem:
    """A problem whose every variable is fixed, on the reference solution's times."""
    problem = ControlProblem.of(epidemic, _controls_of(name, given, epidemic) if isinstance(given, Plan) else given)
    for control, is_open in problem.dynamics.split(problem.lower != problem.upper):
        if is_open.any():
            raise InputError(
                f"The control {control.name!r} of the scenario {name!r} is left open. "
                "Give it values=, or for a Block a start, a length and a strength."
            )
    dynamics = dataclasses.replace(problem.dynamics, subdivisions=problem.dynamics.reference_subdivisions)
    return dataclasses.replace(problem, dynamics=dynamics, draws=draws)


def _warnings(problem: ControlProblem, reference: ReferenceSolution, first_limit: int) -> Iterator[str]:
    """Of the run, and of each of the controls' own limits, such as a supply, that their values break."""
    if ending := resurgence(reference):
        yield f"the run {ending} The counts leave that out: compare over longer."
    yield from negativity_warnings(reference.run)
    limits = zip(problem.constraints, problem.inequalities, reference.outcomes[first_limit:], strict=True)
    for name, limit, values in limits:
        if (excess := limit.excess(values, limit.scale(values)).max()) > TOLERANCE:
            yield f"the limit on the {name} is exceeded by {excess:.1%}."
