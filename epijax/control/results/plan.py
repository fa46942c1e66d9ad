"""What `optimize` returns."""

import dataclasses
import functools
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import Float

from epijax.analysis.reproduction import effective_reproduction_number, has_reproduction_number, is_too_large_for_rt
from epijax.control.problem.constraints import TOLERANCE
from epijax.control.problem.definition import ControlProblem, SolverOptions
from epijax.control.problem.dynamics import ControlledRun, Policy, end_of
from epijax.control.problem.revision import revised_problem
from epijax.control.problem.variables import Control
from epijax.control.results.tables import chosen_numbers, describe_levels, levels_of, number, policy_table
from epijax.control.solver.lagrangian import Iterate
from epijax.control.solver.rounding import round_policy
from epijax.control.solver.solve import Solution, solve
from epijax.control.solver.starts import WarmStart
from epijax.control.verification.diagnostics import convergence_warnings, policy_warnings, warn
from epijax.control.verification.feasibility import ConstraintReport, Verification, verify
from epijax.core.model import Model
from epijax.core.trajectory import Trajectory
from epijax.runtime.errors import where_to_read

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from epijax.inference.results.posterior import Posterior


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """A policy, and how it does under a tight adaptive solve. Print it for a report.

    Attributes:
        problem: the optimal control problem, as it was checked.
        effort: the solver's options.
        point: where the solver ended, from which a later plan can start.
        values: the policy, in the solver's form. `control` gives each level.
        verdict: how the policy does under the tight solve.
        converged: whether the solver ended at a local optimum that keeps the constraints.
        residual: the fraction of the objective that, to first order, could still be gained. For a rule, that by
            which the best policies of the search still differ.
        evaluations: the gradients taken, or for a rule the policies tried.
        warnings: every reason to look at the plan twice.
        loss: for a rounded plan, by how much its objective exceeds that of the plan it came from.
    """

    problem: ControlProblem
    effort: SolverOptions
    point: Iterate
    values: Policy
    verdict: Verification
    converged: bool
    residual: float
    warnings: tuple[str, ...]
    loss: float | None = None
    evaluations: int = 0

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
        """The worst violation of any bound, as a fraction of it."""
        return max((report.violation for report in self.verdict.constraints.values()), default=0.0)

    @property
    def violation_between(self) -> float:
        """The same, with bounds on the path also checked between the output times."""
        return max((report.violation_between for report in self.verdict.constraints.values()), default=0.0)

    @property
    def run(self) -> Trajectory:
        """The run under the plan; under uncertainty, a batch of the held-out draws' runs."""
        return self.verdict.reference.run

    @functools.cached_property
    def rt(self) -> float:
        """Rt at the end, once the controls are lifted: the median under uncertainty, NaN if the model has none.

        With over 8,192 infected states it is worked out only now, which takes minutes, and not under uncertainty.
        """
        run = self.run
        if isinstance(run, ControlledRun) and is_too_large_for_rt(run.model) and has_reproduction_number(run.model):
            return float(eqx.filter_jit(effective_reproduction_number)(run.model, *end_of(run)))
        return float(np.median(self.verdict.reference.rt))

    @property
    def controls(self) -> dict[str, Control]:
        """The controls, fixed at the plan's values: a scenario for `compare`."""
        dynamics, until = self.problem.dynamics, self.problem.dynamics.times.until
        values = {control.name: own for control, own in dynamics.split(self.values)}
        return {name: control.with_values(values[name], until) for name, control in self.problem.controls.items()}

    @property
    def constraints(self) -> "pd.DataFrame":
        """A row for each constraint, at its worst value.

        Beside `bound` and `value` stand `missed_by` in the same units, and `violation` and `violation_between`
        as fractions. `shadow_price` is the fall in the objective for each unit by which the bound is loosened.
        `held_out` is the share of fresh draws on which it holds, to set against its `probability`.
        """
        import pandas as pd  # slow to import, and `optimize` does not need it

        reports = self.verdict.constraints
        index = pd.Index(list(reports), name="constraint")
        return pd.DataFrame(list(reports.values()), index=index, columns=ConstraintReport._fields, dtype=float)

    def control(self, name: str) -> Float[np.ndarray, "..."]:
        """A control's level in each of its intervals, with any groups as further axes.

        For a rule it is the mean in each output interval, after any axis of draws. For an `ej.Between`, its number.

        Args:
            name: the control's name in `controls`.
        """
        return self.run.control(name)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each control, interval and group: `control`, `start`, `end`, `level`.

        A plan made from dated data also has `first_day` and `last_day`. Each `ej.Between` has a row with its
        `parameter` and its `level`.
        """
        return policy_table(self.problem, self.values)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write `to_frame()` to a file.

        Args:
            path: the file to write.
        """
        from epijax.data.write import write_csv  # which imports pandas

        write_csv(self.to_frame(), path)

    def plot(self, *names: str) -> "Figure":
        """The controls, above these compartments or flows: by default those that a `Peak` names, or the infected.

        Args:
            *names: the compartments or flows to draw.
        """
        from epijax.control.results.figures import plot_plan  # matplotlib is slow to import

        return plot_plan(self.problem, self.values, self.run, names, self.feasible)

    def rounded(self, levels: Sequence[float] | Mapping[str, Sequence[float]]) -> "Plan":
        """The best nearby plan that uses only these levels, and keeps the constraints if one can. See its `loss`.

        Args:
            levels: such as `[0, 0.25, 0.5]`, or such a list for each control to be rounded. The others stay.

        Returns:
            A new plan, verified as this one was. It has no shadow prices and no residual.
        """
        solution = round_policy(self.problem, self.point, self.values, levels)
        verification = verify(solution)
        warnings = (*self.problem.epidemic.warnings, *policy_warnings(verification))
        warnings += () if self.converged else ("The plan that was rounded had not converged.",)
        warn(warnings)
        rounded = dataclasses.replace(self, point=solution.point, values=solution.policy, verdict=verification)
        return dataclasses.replace(rounded, residual=np.nan, warnings=warnings, loss=rounded.objective - self.objective)

    def replan(self, model: "Model | Posterior", *, now: float | None = None, until: float | None = None) -> "Plan":
        """Solve again with newer knowledge, taking this plan as followed so far.

        The new plan keeps this one's clock and its past levels, so budgets count what has been spent.
        The objective and the constraints' functions are called afresh, with whatever they close over now.

        Args:
            model: a posterior fitted to later data, which then reflects the levels so far: they are not applied
                again. Or a model of the epidemic without any controls, to which they are.
            now: for a model, the time up to which the plan has been followed. A posterior's data say when.
            until: a new end, on this plan's clock.

        Returns:
            A new plan from t = 0, whose levels before the present are this one's.
        """
        problem = revised_problem(self.problem, self.values, model, now, until, self.effort)
        solution = solve(problem, self.effort, WarmStart(self.problem, self.point, problem.dynamics.offset))
        plan = plan_of(solution, verify(solution), self.effort)
        warn(plan.warnings)
        return plan

    def __repr__(self) -> str:
        problem = self.problem
        standing = "rounded" if self.loss is not None else "converged" if self.converged else "NOT converged"
        since = "" if problem.epidemic.date is None else f" (t = 0 is the end of {problem.epidemic.date:%Y-%m-%d})"
        feasible = "feasible" if self.feasible else "NOT feasible"
        lines = [f"Plan to t = {problem.dynamics.times.until:g}{since}: {feasible}, {standing}"]
        facts = {"objective": number(self.objective)}
        if problem.draws.training is not None:
            kind = "mean" if problem.cvar is None else f"CVaR at {problem.cvar:g}"
            facts["objective"] += f" ({kind} of {problem.count} draws)"
        if problem.draws.held_out is not None:
            facts["on fresh draws"] = f"{number(self.held_out_objective)} ({len(self.verdict.reference.rt):,} draws)"
        if self.loss is None:
            facts["optimality residual"] = f"{self.residual:.2g}"
        else:
            facts["loss from rounding"] = number(self.loss)
        if problem.constraints:
            facts["worst violation"] = f"{self.violation:.3%}; between output times {self.violation_between:.3%}"
        if np.isfinite(rt := np.median(self.verdict.reference.rt)):
            facts["Rt once lifted"] = f"{rt:.3f}"
        lines += [f"  {label:<21}{fact}" for label, fact in facts.items()]
        for name, edges, levels, _ in levels_of(problem, self.values):
            lines += ["", *describe_levels(name, edges, levels)]
        if chosen := [f"{name:<32}{value:,.6g}" for _, name, value in chosen_numbers(problem, self.values)]:
            lines += ["", *chosen]
        if problem.constraints:
            table = self.constraints.drop(columns=["violation", "violation_between"]).dropna(axis=1, how="all")
            lines += ["", table.rename_axis(None).to_string(float_format=number, na_rep="")]
        if self.warnings:
            lines += ["", *(f"Warning: {text}" for text in self.warnings), where_to_read("plan")]
        return "\n".join(lines)


def plan_of(solution: Solution, verification: Verification, options: SolverOptions) -> Plan:
    """A verified solution as a plan. Its warnings are listed, and not yet raised."""
    problem, point = solution.problem, solution.point
    warnings = (*problem.epidemic.warnings, *policy_warnings(verification))
    warnings += tuple(convergence_warnings(solution, verification))
    ending = (solution.converged, point.residual, warnings, None, solution.evaluations)
    return Plan(problem, options, point, solution.policy, verification, *ending)


def warm_start(plan: Plan | None) -> WarmStart | None:
    """A start from where the solver ended for this plan."""
    return None if plan is None else WarmStart(plan.problem, plan.point, plan.problem.dynamics.offset)
