"""What a plan reports, and what can be done with it."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import epijax as ej
from benchmarks.control_problems import budget_plan, small_sir

DAILY = {"beta": ej.Reduce(max=0.5)}


def test_new_numbers_neither_compile_nor_meet_stale_code(on_a_budget, compilations):
    def solve(weight, budget, **options):
        return ej.optimize(
            small_sir(),
            100,
            controls=DAILY,
            minimize=lambda run: weight * run.flow("infection").sum(),
            subject_to=[ej.AtMost(lambda run: run.control("beta").sum(), budget)],
            **options,
        )

    first = solve(2.0, 10)
    compilations.clear()
    assert solve(3000.0, 10, guess=first).objective == pytest.approx(3000 * on_a_budget.objective, rel=1e-3)
    assert solve(2.0, 12, guess=first).objective == pytest.approx(2 * budget_plan(12).objective, rel=1e-3)
    assert compilations == []


def test_a_plan_exports_prints_and_plots(on_a_budget, tmp_path):
    on_a_budget.to_csv(tmp_path / "plan.csv")
    table = pd.read_csv(tmp_path / "plan.csv")
    assert list(table) == ["control", "start", "end", "level"]
    assert table["level"].to_numpy() == pytest.approx(on_a_budget.control("beta"))
    assert all(word in repr(on_a_budget) for word in ("feasible, converged", "0.595", "budget", "residual"))
    assert on_a_budget.plot().axes[1].lines[0].get_ydata() == pytest.approx(on_a_budget.run["I"])


def test_replanning_keeps_the_past_and_what_it_spent(on_a_budget, scipy_sir):
    milder = ej.with_parameters(small_sir(), {"beta": 0.4})
    revised = on_a_budget.replan(milder, now=20)
    levels = revised.control("beta")
    assert revised.converged and levels.sum() == pytest.approx(10, rel=1e-3)
    assert levels[:20] == pytest.approx(on_a_budget.control("beta")[:20])
    unrevised = 0.99 - scipy_sir(np.arange(101), 0.4 * (1 - on_a_budget.control("beta")))[0][-1]
    assert revised.objective == pytest.approx(0.99 - scipy_sir(np.arange(101), 0.4 * (1 - levels))[0][-1])
    assert revised.objective < unrevised - 1e-4  # the wave comes later, so what is left is better spent later
    with pytest.raises(ej.InputError, match="within the plan"):
        on_a_budget.replan(milder, now=150)


def test_replanning_to_a_later_end_adds_levels(on_a_budget, scipy_sir):
    assert on_a_budget.point.hessian is not None  # of the shorter problem, so it cannot be kept
    longer = on_a_budget.replan(small_sir(), now=20, until=105)
    levels = longer.control("beta")
    assert longer.converged and levels.shape == (105,) and levels.sum() == pytest.approx(10, rel=1e-3)
    assert longer.objective == pytest.approx(0.99 - scipy_sir(np.arange(106), 0.5 * (1 - levels))[0][-1])


def test_a_peak_is_capped_between_output_times_of_a_fast_epidemic(scipy_sir):
    """Rates by the week: one step to an interval is unstable, and the peak falls between outputs."""
    scale = 1.0
    plan = ej.optimize(
        ej.models.SIR(beta=5.0, gamma=2.0, initial={"I": 0.01}),
        6,
        controls={"beta": ej.Reduce(max=0.8, every=0.5, max_change=0.2, in_force=0.0)},
        minimize=lambda run: jnp.sum(run.control("beta")),
        subject_to=[ej.AtMost(lambda run: scale * ej.Peak("I")(run), 0.08)],
    )
    levels = plan.control("beta")
    assert plan.feasible and plan.converged
    assert scipy_sir(np.arange(13) / 2, 5 * (1 - levels), 2.0)[1].max() == pytest.approx(0.08, rel=1e-3)
    assert np.abs(np.diff(levels, prepend=0)).max() == pytest.approx(0.2, rel=1e-3)
    scale = 100.0  # as a loop's variable moves on, while earlier plans are kept
    assert plan.rounded(np.arange(17) / 20).feasible
