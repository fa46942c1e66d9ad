"""Plans for priors and posteriors."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import optimize
from scipy.integrate import solve_ivp

import epijax as ej
from benchmarks.control_problems import chance_plan
from epijax.control.problem.definition import tail_mean
from epijax.control.solver.chance_constraints import tolerance_rank


def seir_peaks(draws, levels):
    """The highest daily I after day 126 on each draw of the Italy model, by SciPy."""
    logs = np.cumsum(np.column_stack([np.log(draws["beta.start"]), draws["beta.steps"]]), axis=1)
    betas = np.exp(logs) * np.append(np.ones(18), 1 - levels)

    def slope(t, y, beta):
        s, e, i = y.reshape(3, -1)
        return np.concatenate([-beta * s * i / 6e7, beta * s * i / 6e7 - e / 3, e / 3 - i / 4])

    seeds = draws["initial.I"]
    y, peaks = np.concatenate([6e7 - 2 * seeds, seeds, seeds]), np.zeros(len(seeds))
    for week, beta in enumerate(betas.T):
        path = solve_ivp(slope, (0, 7), y, t_eval=np.arange(8), args=(beta,), rtol=1e-8, atol=1e-12).y
        y = path[:, -1]
        peaks = np.maximum(peaks, path[2 * len(seeds) :].max(axis=1) * (week >= 18))
    return peaks


@pytest.mark.slow
def test_a_cap_holds_with_its_probability_on_fresh_draws_of_italy(italy, school):
    plan = chance_plan(italy, weeks=12, cap=50_000, draws=60, held_out=300, starts=1)
    levels = plan.control("beta")
    assert plan.feasible and plan.converged and levels.shape == (12,) and levels.max() > 0.05
    assert plan.run["I"].shape == (300, 85)
    assert plan.constraints.loc["cap", "held_out"] == np.mean(plan.run["I"].max(axis=1) <= 50_050)
    assert 0.87 <= np.mean(seir_peaks(italy.take(1000, horizon=210, seed=99), levels) <= 50_000) <= 0.95
    assert plan.to_frame()["first_day"][0] == pd.Timestamp("2020-06-29")
    with pytest.raises(ej.InputError, match="but this fit's data end at"):
        ej.compare(school, 84, scenarios={"made for another day": plan})


def test_cvar_is_the_mean_of_the_worst_draws():
    """Decay at an unknown rate, which the control raises at a price: the optimum is known draw by draw."""
    model = ej.models.SIR(beta=0.0, gamma=dist.Uniform(0.05, 0.3), initial={"I": 0.5})
    options = {
        "controls": {"gamma": ej.Raise(max=5, every=10)},
        "minimize": lambda run: run["I"][-1] + 0.02 * run.control("gamma").sum(),
        "draws": 50,
        "held_out": 200,
    }
    plan = ej.optimize(model, 10, cvar=0.8, **options)
    slowest = np.sort(plan.problem.draws.training["gamma"])[:10]
    best = optimize.minimize_scalar(lambda u: np.mean(0.5 * np.exp(-10 * slowest * (1 + u))) + 0.02 * u, (0, 5))
    assert plan.converged
    assert plan.objective == pytest.approx(best.fun, rel=1e-4)
    assert plan.control("gamma")[0] == pytest.approx(best.x, rel=0.01)
    fresh = plan.problem.draws.held_out["gamma"]
    assert len(fresh) == 200 and not set(fresh) & set(plan.problem.draws.training["gamma"])
    outcomes = 0.5 * np.exp(-10 * fresh * (1 + plan.control("gamma"))) + 0.02 * plan.control("gamma")
    assert plan.held_out_objective == pytest.approx(np.sort(outcomes)[-40:].mean())


def test_tail_mean_weights_a_draw_that_is_partly_in_the_tail():
    assert tail_mean(np.array([1.0, 4.0, 2.0, 3.0]), 0.625) == pytest.approx((4 + 0.5 * 3) / 1.5)
    assert tail_mean(np.array([1.0, 4.0, 2.0, 3.0]), None) == 2.5


def test_the_tolerance_rank_covers_its_quantile_nine_times_in_ten():
    chosen = np.sort(np.random.default_rng(0).random((4000, 300)), axis=1)[:, tolerance_rank(300, 0.9)]
    assert 0.89 < np.mean(chosen >= 0.9) < 0.94


def test_replanning_on_a_posterior_does_not_apply_the_past_twice(school, scipy_sir):
    """The fit saw the first 14 days under the plan, so its beta holds the level then in force."""
    assumed = ej.models.SIR(beta=0.5, gamma=0.25, population=763, initial={"I": 1})
    first = ej.optimize(
        assumed,
        21,
        controls={"beta": ej.Reduce(min=0.2, max=0.6, every=7)},
        minimize=ej.TotalInfections(),
        subject_to=[ej.AtMost(ej.Cost({"beta": 1}), 7)],
        draws=10,
        held_out=0,
    )
    revised = first.replan(school)
    before, after = first.control("beta"), revised.control("beta")
    assert after[:2] == pytest.approx(before[:2]) and after.sum() == pytest.approx(1, rel=1e-3)
    beta, gamma = (revised.problem.draws.training[name][0] for name in ("beta", "gamma"))
    betas = [beta, beta * (1 - after[2]) / (1 - before[1])]
    susceptible = 763 * scipy_sir([0, 14, 21], betas, gamma, (762 / 763, 1 / 763))[0]
    assert revised.run["S"][0, [14, 21]] == pytest.approx(susceptible[[64, 128]], rel=1e-6)
