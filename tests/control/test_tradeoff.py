import pytest

import epijax as ej
from benchmarks.control_problems import infections, restriction, small_sir

DAILY = {"beta": ej.Reduce(max=0.5)}


def test_the_tradeoff_curve_passes_through_the_known_optimum(on_a_budget):
    curve = ej.tradeoff(small_sir(), 100, controls=DAILY, harm=infections, cost=restriction, budgets=[15, 0, 5, 10])
    table = curve.to_frame()
    assert list(table.index) == [0, 5, 10, 15] and table["feasible"].all() and table["converged"].all()
    assert table["harm"].is_monotonic_decreasing
    assert table.loc[10, "harm"] == pytest.approx(on_a_budget.objective, rel=1e-3)
    assert curve.plot().lines[0].get_ydata() == pytest.approx(table["harm"].to_numpy())
