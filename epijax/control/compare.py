"""Scenarios side by side, on the same draws."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from epijax.control.audit import Auditor, fine_detail
from epijax.control.controls import Control
from epijax.control.objectives import TotalDeaths, TotalInfections, death_flows, infection_flows
from epijax.control.plan import Plan
from epijax.control.problem import Problem, Split
from epijax.control.search import TOLERANCE
from epijax.control.source import Draws, Source
from epijax.control.verdict import negative_runs, rebound
from epijax.core.trajectory import Trajectory
from epijax.runtime.arguments import whole_number
from epijax.runtime.errors import EpijaxWarning, InputError
from epijax.solve.steppers.grid import Times

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

BASELINE = "baseline"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` returns. Print it for the table.

    Attributes:
        runs: each scenario's run, the baseline first; under uncertainty, batches whose rows are paired.
        outcomes: for each scenario, each outcome's value on each draw.
    """

    runs: Mapping[str, Trajectory]
    outcomes: Mapping[str, Mapping[str, np.ndarray]]
    infected: tuple[str, ...]
    date: Any

    def to_frame(self) -> "pd.DataFrame":
        """By scenario and outcome: the median and 95% interval of the outcome, and of the number `averted`.

        What is averted is taken draw by draw. Without uncertainty the intervals are NaN.
        """
        import pandas as pd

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
        from epijax.control.figures import plot_comparison

        return plot_comparison(self, names or self.infected, ax)

    def __repr__(self) -> str:
        from epijax.control.tables import number

        return self.to_frame().dropna(axis=1, how="all").to_string(float_format=number)


def compare(
    model: Any,
    until: float,
    *,
    scenarios: Mapping[str, Any],
    fatality: Any = None,
    outcomes: Mapping[str, Callable[[Any], Any]] | None = None,
    every: float = 1.0,
    draws: int = 1000,
    seed: int = 0,
) -> Comparison:
    """Run scenarios on the same draws, and count the infections and deaths that each averts.

    Args:
        model: a model, a model with priors, or a posterior, as for `optimize`.
        scenarios: by name, a plan, or a dict of controls with given values: `{"beta": ej.Reduce(values=0.3)}`.
            They are set against the one called "baseline", which by default has no controls.
        fatality: the chance that an infection kills, for a model with no `dead` compartment.
        outcomes: further functions of the run to count, by name.
        draws: the number of draws, as far as a posterior has them.
    """
    if not isinstance(scenarios, Mapping) or not scenarios:
        raise InputError(f"scenarios must be a dict of plans, or of dicts of controls, by name; got {scenarios!r}.")
    source = Source.of(model, Times.checked(until, every), seed, "compare")
    measures = _measures(source, fatality, outcomes)
    taken = source.take(int(min(whole_number("draws", draws), source.available)))
    named: dict[str, Any] = {BASELINE: {}, **scenarios}
    # Each starts compiling as it is built, so all are built before any is run.
    prepared = {name: _Scenario(name, given, source, measures, taken) for name, given in named.items()}
    for doubt in source.doubts:
        warnings.warn(doubt, EpijaxWarning, stacklevel=2)
    runs, results = {}, {}
    for name, scenario in prepared.items():
        found = scenario.auditor(scenario.problem.lower, taken)
        runs[name], results[name] = found.run, dict(zip(measures, found.values, strict=False))
        unfinished = [f"the run {end} The counts leave that out: compare over longer." for end in rebound(found)]
        for concern in unfinished + negative_runs(found) + scenario.broken_limits(found.values[len(measures) :]):
            warnings.warn(f"In the scenario {name!r}, {concern}", EpijaxWarning, stacklevel=2)
    return Comparison(runs, results, tuple(source.example.infected or source.example.compartments[:1]), source.date)


def _measures(source: Source, fatality: Any, outcomes: Any) -> dict[str, Callable[[Any], Any]]:
    if outcomes is not None and not (isinstance(outcomes, Mapping) and all(map(callable, outcomes.values()))):
        raise InputError(f"outcomes must be a dict of functions of the run, by name; got {outcomes!r}.")
    measures: dict[str, Callable[[Any], Any]] = {}
    if infection_flows(source.example) or not outcomes:
        measures["infections"] = TotalInfections()
    if fatality is not None or death_flows(source.example):
        measures["deaths"] = TotalDeaths(fatality)
    return measures | dict(outcomes or {})


def _controls_of(name: str, plan: Plan, source: Source) -> Mapping[str, Control]:
    """A plan's controls, unless they would be moved to other days than those that they were made for."""
    if plan.problem.course.fitted_to_now:
        raise InputError(f"The plan {name!r} was revised on a later fit, so its clock starts before the data end.")
    made_for = plan.problem.source
    is_dated = made_for.date is not None and source.date is not None
    then, now = (f"{own.date:%Y-%m-%d}" if is_dated else f"t = {own.offset:g}" for own in (made_for, source))
    if made_for.offset and source.offset and then != now:
        raise InputError(
            f"The plan {name!r} starts at {then}, but this fit's data end at {now}. Revise it with .replan(), "
            "or pass its .controls to start the same levels from the end of these data."
        )
    return plan.controls


class _Scenario:
    """One scenario's fixed controls, and its tight solve."""

    def __init__(self, name: str, given: Any, source: Source, measures: Mapping[str, Any], draws: Draws) -> None:
        controls = _controls_of(name, given, source) if isinstance(given, Plan) else given
        course, layouts = source.lay_out(controls)
        for layout in layouts:
            if np.any(layout.lower != layout.upper):
                raise InputError(
                    f"The control {layout.lever.name!r} of the scenario {name!r} is left open. "
                    "Give it values=, or for a Block a start, a length and a strength."
                )
        values = np.concatenate([np.empty(0), *(layout.lower.ravel() for layout in layouts)])
        limits = tuple(limit for layout in layouts for limit in layout.limits)
        course = dataclasses.replace(course, detail=fine_detail(course))
        self.problem = Problem(source, course, controls, values, values, lambda run: 0.0, (), limits, Split(draws))
        formulas = [self.problem.scalar(f"The outcome {name!r}", measure) for name, measure in measures.items()]
        formulas += self.problem.formulas[1:]
        self.auditor = Auditor(course, formulas, formulas, course.detail, draws)

    def broken_limits(self, values: list[np.ndarray]) -> list[str]:
        """A warning for each of the controls' own limits, such as a supply, that their values break."""
        terms = zip(self.problem.names, self.problem.traced[1], values, strict=True)
        misses = {name: term.excess(own, term.scale(own)).max() for name, term, own in terms}
        return [
            f"the limit on the {name} is exceeded by {miss:.1%}." for name, miss in misses.items() if miss > TOLERANCE
        ]
