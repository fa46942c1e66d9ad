import numpy as np
import pytest

import epijax as ej
from benchmarks.control_problems import budget_plan, cap_plan, restriction, small_sir


@pytest.mark.parametrize(("solve", "bound", "name"), [(budget_plan, 10.0, "budget"), (cap_plan, 0.1, "cap")])
def test_a_shadow_price_is_the_slope_of_the_optimum(solve, bound, name):
    tighter, plan, looser = (solve(bound * factor) for factor in (0.97, 1, 1.03))
    slope = (tighter.objective - looser.objective) / (0.06 * bound)
    assert plan.constraints.loc[name, "shadow_price"] == pytest.approx(slope, rel=0.03)


def test_a_bound_that_is_not_reached_costs_nothing():
    plan = cap_plan(0.5)
    assert plan.converged and plan.objective == 0
    assert plan.constraints.loc["cap", "shadow_price"] == 0


def test_an_impossible_cap_is_named_with_its_miss(scipy_sir):
    with pytest.warns(ej.EpijaxWarning, match="not feasible: it misses cap by"):
        plan = ej.optimize(
            small_sir(),
            100,
            controls={"beta": ej.Reduce(max=0.1)},
            minimize=restriction,
            subject_to=[ej.AtMost(lambda run: run["I"], 0.1, name="cap")],
        )
    least_peak = scipy_sir(np.arange(101), np.full(100, 0.45))[1][::64].max()
    assert not plan.feasible and not plan.converged
    assert plan.constraints.loc["cap", "missed_by"] == pytest.approx(least_peak - 0.1, rel=0.01)
    assert "NOT feasible" in repr(plan)
