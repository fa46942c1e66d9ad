"""The curve of least harm against cost."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from epijax.control.constraints import AtMost, Constraint
from epijax.control.controls import Control
from epijax.control.optimize import pose
from epijax.control.plan import Effort, Plan
from epijax.control.solving import solve
from epijax.control.source import Source
from epijax.control.verdict import rebound
from epijax.runtime.arguments import whole_number
from epijax.runtime.errors import EpijaxWarning, InputError
from epijax.solve.steppers.grid import Times

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_BUDGET = "budget"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tradeoff:
    """What `tradeoff` returns: in `plans`, one for each budget, from the least."""

    plans: tuple[Plan, ...]

    def to_frame(self) -> "pd.DataFrame":
        """By budget: the `cost`, the `harm`, the harm saved by one more unit of budget, and each plan's standing."""
        import pandas as pd

        rows = [
            {
                "budget": (spent := plan.verdict.outcomes[_BUDGET]).bound,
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
        """Harm against cost."""
        from epijax.control.figures import plot_tradeoff

        return plot_tradeoff(self.to_frame(), ax)

    def __repr__(self) -> str:
        from epijax.control.tables import number

        return self.to_frame().to_string(float_format=number)


def tradeoff(
    model: Any,
    until: float,
    *,
    controls: Mapping[str, Control],
    harm: Callable[[Any], Any],
    cost: Callable[[Any], Any],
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
        budgets: the budgets; or how many to spread from the cheapest feasible plan to the least harmful.
    """
    effort = Effort.checked(draws, held_out, starts, max_evaluations, seed)
    source = Source.of(model, Times.checked(until, every), seed, "tradeoff")
    free = pose(source, controls, harm, subject_to, cvar, effort)
    if not callable(cost):
        raise InputError(f"cost must be a function of the run, such as ej.Cost({{'beta': 1}}); got {cost!r}.")
    free.scalar("cost", cost)

    def within(budget: float, guess: Plan | None, objective: Any = harm) -> Plan:
        bounded = (*free.subject_to, AtMost(cost, budget, name=_BUDGET))
        return solve(dataclasses.replace(free, minimize=objective, subject_to=bounded), effort, guess)

    if np.ndim(budgets) == 0:
        count = whole_number("budgets", budgets, least=2)
        ends = [within(np.inf, None, objective).verdict.outcomes[_BUDGET].value for objective in (cost, harm)]
        budgets = np.linspace(min(ends), max(ends), count).tolist()
    plans: list[Plan] = []
    for budget in _in_order(budgets):
        plans.append(within(budget, plans[-1] if plans else None))
    for doubt in source.doubts:
        warnings.warn(doubt, EpijaxWarning, stacklevel=2)
    doubtful = [plan.verdict.outcomes[_BUDGET].bound for plan in plans if not (plan.feasible and plan.converged)]
    if doubtful:
        listed = ", ".join(f"{budget:,.4g}" for budget in doubtful)
        message = f"The plans for these budgets are infeasible or did not converge: {listed}. See their `warnings`."
        warnings.warn(message, EpijaxWarning, stacklevel=2)
    if unfinished := [plan.verdict.outcomes[_BUDGET].bound for plan in plans if rebound(plan.verdict.findings)]:
        message = (
            "The plans for these budgets end with Rt above 1 once their controls are lifted, so the epidemic will grow "
            f"again: {', '.join(f'{budget:,.4g}' for budget in unfinished)}. "
            "Plan further ahead, or take ej.EventualSize() as the harm."
        )
        warnings.warn(message, EpijaxWarning, stacklevel=2)
    return Tradeoff(tuple(plans))


def _in_order(budgets: Any) -> list[float]:
    try:
        values = np.asarray(budgets, float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise InputError(f"budgets must be a list of finite numbers, or how many to try; got {budgets!r}.")
    return np.unique(values).tolist()
