"""The Pareto front of harm against cost, by the epsilon-constraint method: least harm for each of some budgets."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from epijax.control.problem.constraints import AtMost, Constraint
from epijax.control.problem.definition import SolverOptions, describe_epidemic, describe_problem
from epijax.control.problem.functionals import RunFunction
from epijax.control.problem.variables import Control
from epijax.control.results.plan import Plan, plan_of, warm_start
from epijax.control.results.tables import number
from epijax.control.solver.solve import solve
from epijax.control.verification.diagnostics import resurgence, warn
from epijax.control.verification.feasibility import verify
from epijax.core.model import Model
from epijax.runtime.arguments import whole_number
from epijax.runtime.errors import InputError
from epijax.solve.steppers.grid import Times

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from epijax.inference.results.posterior import Posterior

_BUDGET = "budget"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tradeoff:
    """What `tradeoff` returns: in `plans`, one for each budget, from the least.

    Attributes:
        plans: a `Plan` for each budget, from the least.
    """

    plans: tuple[Plan, ...]

    def to_frame(self) -> pd.DataFrame:
        """By budget: the `cost`, the `harm`, the harm saved by one more unit of budget, and each plan's standing."""
        rows = [
            {
                "budget": (spent := plan.verdict.constraints[_BUDGET]).bound,
                "cost": spent.value,
                "harm": plan.objective,
                "shadow_price": spent.shadow_price,
                "rt": plan.rt,
                "feasible": plan.feasible,
                "converged": plan.converged,
            }
            for plan in self.plans
        ]
        return pd.DataFrame(rows).set_index("budget")

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Harm against cost.

        Args:
            ax: the Matplotlib axes to draw on; by default those of a new figure.
        """
        from epijax.control.results.figures import plot_tradeoff  # matplotlib is slow to import

        return plot_tradeoff(self.to_frame(), ax)

    def __repr__(self) -> str:
        return self.to_frame().to_string(float_format=number)


def tradeoff(
    model: "Model | Posterior",
    until: float,
    *,
    controls: Mapping[str, Control],
    harm: RunFunction,
    cost: RunFunction,
    budgets: int | Sequence[float] = 8,
    subject_to: Sequence[Constraint] = (),
    every: float = 1.0,
    cvar: float | None = None,
    draws: int = 200,
    held_out: int = 0,
    starts: int = 3,
    max_evaluations: int = 20_000,
    seed: int = 0,
) -> Tradeoff:
    """The least `harm` for each of several budgets on `cost`. Each plan starts from its neighbour's.

    The other arguments are those of `optimize`. Under uncertainty a budget holds on every draw optimised on.

    Args:
        model: a model, a model with priors, or a posterior.
        until: the length of each plan.
        controls: by name, as for `optimize`.
        harm: the function of the run to minimise, such as `ej.TotalInfections()`.
        cost: the function of the run that each budget bounds.
        budgets: the budgets; or how many to spread from the cheapest feasible plan to the least harmful.
        subject_to: further `AtMost` and `AtLeast` constraints.
        every: the spacing of the output times.
        cvar: under uncertainty, minimise the mean of the harm beyond this quantile.
        draws: the number of draws to optimise on.
        held_out: the number of other draws to verify each plan on.
        starts: the number of starting policies.
        max_evaluations: the most gradients to spend on one start.
        seed: fixes the random numbers, and so the result.

    Returns:
        A `Tradeoff`, with a plan for each budget.
    """
    options = SolverOptions(draws, held_out, starts, max_evaluations, seed).checked()
    epidemic = describe_epidemic(model, Times.checked(until, every), seed, "tradeoff")
    free = describe_problem(epidemic, controls, harm, subject_to, cvar, options)
    if not callable(cost):
        raise InputError(f"cost must be a function of the run, such as ej.Cost({{'beta': 1}}); got {cost!r}.")
    free.scalar("cost", cost)

    def within(budget: float, guess: Plan | None, objective: RunFunction = harm) -> Plan:
        bounded = (*free.subject_to, AtMost(cost, budget, name=_BUDGET))
        if guess is None:
            problem = dataclasses.replace(free, minimize=objective, subject_to=bounded)
        else:
            problem = guess.problem.with_bounds(bounded)
        solution = solve(problem, options, warm_start(guess))
        return plan_of(solution, verify(solution), options)

    if np.ndim(budgets) == 0:
        count = whole_number("budgets", budgets, least=2)
        ends = [within(np.inf, None, objective).verdict.constraints[_BUDGET].value for objective in (cost, harm)]
        budgets = np.linspace(min(ends), max(ends), count).tolist()
    plans: list[Plan] = []
    for budget in _in_order(budgets):
        plans.append(within(budget, plans[-1] if plans else None))

    def budgets_where(holds: Callable[[Plan], object]) -> str:
        return ", ".join(f"{plan.verdict.constraints[_BUDGET].bound:,.4g}" for plan in plans if holds(plan))

    warn(epidemic.warnings)
    if listed := budgets_where(lambda plan: not (plan.feasible and plan.converged)):
        warn([f"The plans for these budgets are infeasible or did not converge: {listed}. See their `warnings`."])
    if listed := budgets_where(lambda plan: resurgence(plan.verdict.reference)):
        ending = f"end with Rt above 1 once their controls are lifted, so the epidemic will grow again: {listed}."
        warn([f"The plans for these budgets {ending} Plan further ahead, or take ej.EventualSize() as the harm."])
    return Tradeoff(tuple(plans))


def _in_order(budgets: object) -> list[float]:
    try:
        values = np.asarray(budgets, float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise InputError(f"budgets must be a list of finite numbers, or how many to try; got {budgets!r}.")
    return np.unique(values).tolist()
