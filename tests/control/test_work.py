"""The work in the main jobs, counted so that a slowdown fails without any timing.

Each ceiling is about a quarter above the count, which rounding moves a little from machine to machine. The work in a
plan from cold is counted where that plan is made, in `solver/test_optima.py`.
"""

import pytest

import epijax as ej
from benchmarks.control_problems import budget_plan, cap_plan, infections, restriction, small_sir
from epijax.control.problem import functionals


@pytest.mark.parametrize(
    ("solve", "shared", "bound", "is_warm", "gradients", "runs"),
    [
        (budget_plan, "on_a_budget", 11.0, True, 8, 9),
        (budget_plan, "on_a_budget", 11.0, False, 35, 52),
        (cap_plan, "under_a_cap", 0.09, True, 55, 17),
        (cap_plan, "under_a_cap", 0.09, False, 220, 70),
    ],
)
def test_solving_again(solve, shared, bound, is_warm, gradients, runs, request, work):
    earlier = request.getfixturevalue(shared)
    functionals._traced_once.cache_clear()
    work.clear()
    plan = solve(bound, guess=earlier if is_warm else None)
    assert plan.converged and 0 < plan.evaluations <= gradients
    assert 0 < work.pop("kernel calls") <= runs
    assert work == {"functions traced": 2, "tight solves": 1}
    work.clear()
    solve(bound, guess=plan)
    assert not work["functions traced"]


def test_a_tradeoff_traces_its_functions_once(on_a_budget, work):
    functionals._traced_once.cache_clear()
    controls, budgets = {"beta": ej.Reduce(max=0.5)}, [8, 9, 10, 11]
    curve = ej.tradeoff(
        small_sir(), 100, controls=controls, harm=infections, cost=restriction, budgets=budgets, starts=1
    )
    assert curve.to_frame()["converged"].all()
    assert work.pop("kernel calls") <= 70
    assert work == {"functions traced": 2, "tight solves": 4}


def test_limits_on_change_do_not_send_a_plan_to_the_slow_method(work):
    """Dozens of linear constraints bind at once."""
    plan = ej.optimize(
        small_sir(),
        60,
        controls={"beta": ej.Reduce(max=0.7, max_change=0.02)},
        minimize=infections,
        subject_to=[ej.AtMost(restriction, 12)],
        starts=1,
    )
    assert plan.converged and plan.evaluations <= 150
    assert work["compilations"] <= 3 and not work["rounds of L-BFGS-B"]
