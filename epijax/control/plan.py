"""What `optimize` returns."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from epijax.control.controls import Control
from epijax.control.lagrangian import Point
from epijax.control.problem import Problem
from epijax.control.search import TOLERANCE
from epijax.control.verdict import Outcome, Verdict
from epijax.core.trajectory import Trajectory
from epijax.runtime.arguments import whole_number

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Effort(NamedTuple):
    """The options of `optimize` that say how hard to try."""

    draws: int
    held_out: int
    starts: int
    max_evaluations: int
    seed: int

    @classmethod
    def checked(cls, draws: Any, held_out: Any, starts: Any, max_evaluations: Any, seed: Any) -> "Effort":
        """The options that a user gave."""
        return cls(
            whole_number("draws", draws),
            whole_number("held_out", held_out, least=0),
            whole_number("starts", starts),
            whole_number("max_evaluations", max_evaluations),
            whole_number("seed", seed, least=0),
        )


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """A policy, and how it does under a tight adaptive solve. Print it for a report.

    Attributes:
        converged: whether the search ended at a local optimum that keeps the constraints.
        residual: the fraction of the objective that, to first order, could still be gained.
        warnings: every reason to look at the plan twice.
        loss: for a rounded plan, by how much its objective exceeds that of the plan it came from.
    """

    problem: Problem
    effort: Effort
    point: Point
    values: np.ndarray
    verdict: Verdict
    converged: bool
    residual: float
    warnings: tuple[str, ...]
    loss: float | None = None

    @property
    def objective(self) -> float:
        """The value minimised: under uncertainty, its mean or CVaR on the draws optimised on."""
        return self.verdict.objective

    @property
    def held_out_objective(self) -> float:
        """The objective on draws that the plan was not optimised on; NaN without uncertainty."""
        return self.verdict.held_out_objective

    @property
    def feasible(self) -> bool:
        """Whether every constraint is kept to 0.1% of its bound."""
        return self.violation <= TOLERANCE

    @property
    def violation(self) -> float:
        """The worst miss of any bound, as a fraction of it."""
        return max((outcome.violation for outcome in self.verdict.outcomes.values()), default=0.0)

    @property
    def violation_between(self) -> float:
        """The same, with bounds on the path also checked between the output times."""
        return max((outcome.violation_between for outcome in self.verdict.outcomes.values()), default=0.0)

    @property
    def run(self) -> Trajectory:
        """The run under the plan; under uncertainty, a batch of the held-out draws' runs."""
        return self.verdict.findings.run

    @property
    def rt(self) -> float:
        """Rt at the end, once the controls are lifted: the median under uncertainty, NaN if the model has none."""
        return float(np.median(self.verdict.findings.rt))

    @property
    def controls(self) -> dict[str, Control]:
        """The controls, fixed at the plan's values: a scenario for `compare`."""
        course, until = self.problem.course, self.problem.course.times.until
        values = {lever.name: own for lever, own in zip(course.levers, course.split(self.values), strict=True)}
        return {name: control.with_values(values[name], until) for name, control in self.problem.controls.items()}

    @property
    def constraints(self) -> "pd.DataFrame":
        """A row for each constraint, at its worst value.

        Beside `bound` and `value` stand `missed_by` in the same units, and `violation` and `violation_between`
        as fractions. `shadow_price` is the fall in the objective for each unit by which the bound is loosened.
        `held_out` is the share of fresh draws on which it holds, to set against its `probability`.
        """
        import pandas as pd

        outcomes = self.verdict.outcomes
        index = pd.Index(list(outcomes), name="constraint")
        return pd.DataFrame(list(outcomes.values()), index=index, columns=Outcome._fields, dtype=float)

    def control(self, name: str) -> np.ndarray:
        """A control's level in each of its intervals, with any groups as further axes."""
        return self.run.control(name)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each control, interval and group: `control`, `start`, `end`, `level`.

        A plan made from dated data also has `first_day` and `last_day`.
        """
        from epijax.control.tables import policy_table

        return policy_table(self)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write `to_frame()` to a file."""
        from epijax.data.write import write_csv

        write_csv(self.to_frame(), path)

    def plot(self, *names: str) -> "Figure":
        """The controls, above these compartments or flows: by default those that a `Peak` names, or the infected."""
        from epijax.control.figures import plot_plan

        return plot_plan(self, names)

    def rounded(self, levels: Sequence[float] | Mapping[str, Sequence[float]]) -> "Plan":
        """The best nearby plan that uses only these levels, and keeps the constraints if one can. See its `loss`.

        Args:
            levels: such as `[0, 0.25, 0.5]`, or such a list for each control to be rounded. The others stay.
        """
        from epijax.control.rounding import round_plan
        from epijax.control.solving import announced

        return announced(round_plan(self, levels))

    def replan(self, model: Any, *, now: float | None = None, until: float | None = None) -> "Plan":
        """Solve again with newer knowledge, taking this plan as followed so far.

        The new plan keeps this one's clock and its past levels, so budgets count what has been spent.
        The objective and the constraints' functions are called afresh, with whatever they close over now.

        Args:
            model: a posterior fitted to later data, which then reflects the levels so far: they are not applied
                again. Or a model of the epidemic without any controls, to which they are.
            now: for a model, the time up to which the plan has been followed. A posterior's data say when.
            until: a new end, on this plan's clock.
        """
        from epijax.control.replanning import replan
        from epijax.control.solving import announced

        return announced(replan(self, model, now, until))

    def __repr__(self) -> str:
        from epijax.control.tables import report

        return report(self)
