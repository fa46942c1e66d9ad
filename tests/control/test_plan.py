"""What a plan reports, and what can be done with it."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import epijax as ej
from benchmarks.control_problems import budget_plan, cap_plan, infections, restriction, small_sir

DAILY = {"beta": ej.Reduce(max=0.5)}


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


def test_a_search_that_is_cut_short_says_so():
    with pytest.warns(ej.EpijaxWarning) as caught:
        plan = budget_plan(max_evaluations=2)
    assert not plan.converged and "NOT converged" in repr(plan)
    assert any("did not converge" in str(warning.message) for warning in caught)


def test_pushing_the_wave_past_the_horizon_is_warned_of():
    with pytest.warns(ej.EpijaxWarning, match="ends with Rt at"):
        plan = budget_plan(50)
    assert plan.rt == pytest.approx(2 * plan.run["S"][-1])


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


def test_rounding_finds_the_best_whole_block(on_a_budget):
    rounded = on_a_budget.rounded([0, 0.5])
    assert rounded.feasible and set(rounded.control("beta")) == {0, 0.5}
    assert np.flatnonzero(rounded.control("beta")).tolist() == list(range(14, 34))
    assert rounded.loss == rounded.objective - on_a_budget.objective and 0 < rounded.loss < 1e-3


def test_rounding_keeps_a_cap_and_reports_its_loss(under_a_cap, scipy_sir):
    rounded = under_a_cap.rounded({"beta": [0, 0.2, 0.4]})
    assert set(rounded.control("beta")) <= {0, 0.2, 0.4}
    assert scipy_sir(np.arange(101), 0.5 * (1 - rounded.control("beta")))[1][::64].max() <= 0.1 * 1.001
    assert 0 < rounded.loss <= 0.3 and "loss from rounding" in repr(rounded)
    with pytest.warns(ej.EpijaxWarning, match="not feasible"):
        assert not under_a_cap.rounded([0, 0.01]).feasible
    with pytest.raises(ej.InputError, match="levels must hold"):
        under_a_cap.rounded([0.9])


def test_the_tradeoff_curve_passes_through_the_known_optimum(on_a_budget):
    curve = ej.tradeoff(small_sir(), 100, controls=DAILY, harm=infections, cost=restriction, budgets=[15, 0, 5, 10])
    table = curve.to_frame()
    assert list(table.index) == [0, 5, 10, 15] and table["feasible"].all() and table["converged"].all()
    assert table["harm"].is_monotonic_decreasing
    assert table.loc[10, "harm"] == pytest.approx(on_a_budget.objective, rel=1e-3)
    assert curve.plot().lines[0].get_ydata() == pytest.approx(table["harm"].to_numpy())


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
