import numpy as np
import pytest
from scipy import stats

import epijax as ej


def test_an_exact_run_switches_at_the_move_that_crosses():
    # 20 people recover at rate 1 until 10 are left, and then nobody does. Half of the rest are then vaccinated.
    gamma = ej.Trigger([1.0, 0.0], on=ej.Below("I", 10.5))
    model = ej.models.SIR(beta=0.0, gamma=gamma, population=120, initial={"I": 20})
    model = ej.pulse(ej.pulse(model, "S", "R", at=5, share=0.5), None, "S", at=6, people=2.25, name="arrivals")
    runs = ej.simulate_stochastic(model, 8, runs=4000, method="exact")
    assert (runs["I"][:, -1] == 10).all()
    tenth_of_twenty = stats.beta(10, 11).cdf(-np.expm1(-runs.switches["gamma"].times[:, 0]))
    assert stats.kstest(tenth_of_twenty, "uniform").pvalue > 1e-3
    vaccinated, arrivals = runs.flow("pulse")[:, 4], runs.flow("arrivals")[:, 5]
    assert vaccinated.mean() == pytest.approx(50, abs=0.3) and vaccinated.var() == pytest.approx(25, rel=0.08)
    assert set(arrivals) == {2, 3} and arrivals.mean() == pytest.approx(2.25, abs=0.025)
    np.testing.assert_array_equal(runs["S"][:, -1], 100 - vaccinated + arrivals)


@pytest.mark.slow
def test_leaps_in_a_large_population_switch_when_the_equations_do():
    beta = ej.Trigger([0.5, 0.1], on=ej.Above("infection", 2e8, over=7), off=ej.Below("I", 3e7), lag=1.5)
    model = ej.models.SIR(beta=beta, gamma=0.2, population=1e10, initial={"I": 1e7})
    runs, mean = ej.simulate_stochastic(model, 60, runs=64), ej.simulate(model, 60)
    assert mean.switches["beta"].count >= 3
    np.testing.assert_allclose(runs.switches["beta"].times.mean(axis=0), mean.switches["beta"].times, atol=0.05)
    np.testing.assert_allclose(runs["I"].mean(axis=0), mean["I"], atol=0.005 * mean["I"].max())
