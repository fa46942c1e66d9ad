import diffrax
import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import epijax as ej
from epijax.core.parameters import normalise
from epijax.inference.density.problem import Study
from epijax.solve.engine import Method, integrate, reference_solution
from epijax.solve.steppers import tsit5
from tests import oracles

DAYS = np.arange(61.0)
IMPLICIT = Method(2, stiff=True, adaptive=False)


def seir(beta, sigma):
    return ej.models.SEIR(beta, sigma, 0.2, population=1e6, initial={"I": 10})


def seasonal(x, sigma):
    """Transmission that varies smoothly, and jumps from x[0] to x[1] at t = x[2]."""
    return normalise(seir(ej.Seasonal(ej.Steps(x[:2], at=x[2:]), 0.3, 50), sigma))


def by_scipy(x, sigma):
    def beta(t):
        return (x[0] if t < x[2] else x[1]) * (1 + 0.3 * np.cos(2 * np.pi * t / 50))

    return oracles.seir(beta, sigma, 0.2, until=60, breaks=[x[2]], method="LSODA")


@pytest.mark.parametrize(
    ("method", "sigma"),
    [(Method(span=4, cuts=(1.0, *np.arange(2.5, 50, 1.25), 50.0, 53.0)), 1 / 3), (IMPLICIT, 300.0)],
    ids=["spanning", "implicit"],
)
def test_runs_and_gradients_match_scipy_wherever_a_break_falls(method, sigma):
    def onsets(x):
        run = integrate(seasonal(x, sigma), DAYS, method, keep=["S", "E", "I", "R", "onset"], stop=51.0)
        return run.flow("onset").sum(), run

    solve = jax.jit(jax.grad(onsets, has_aux=True))
    for x in np.array([[0.5, 0.25, 30.4], [0.5, 0.25, 30.0]]):  # the second break is on an output and on a cut
        (gradient, run), exact = solve(x), by_scipy(x, sigma)
        exact = {name: values[np.minimum(DAYS, 51).astype(int)] for name, values in exact.items()}
        assert oracles.error_by_peak(run, exact) < 1e-5
        daily = np.diff(exact["onsets"])
        np.testing.assert_allclose(run.flow("onset"), daily, rtol=0, atol=1e-5 * daily.max())
        shifted = [[by_scipy(x + step, sigma)["onsets"][51] for step in side * np.eye(3)] for side in (1e-4, -1e-4)]
        np.testing.assert_allclose(gradient, np.subtract(*shifted) / 2e-4, rtol=1e-4)


def test_cuts_too_far_apart_are_filled_in_and_times_may_be_traced():
    model, exact = normalise(seir(0.3, 1 / 3)), oracles.seir(0.3, 1 / 3, 0.2, until=60)
    method = Method(span=2, cuts=(0.5, 33.3))
    for run in jax.jit(lambda traced: [integrate(model, times, method, keep=["S", "R"]) for times in (DAYS, traced)])(
        DAYS
    ):
        assert oracles.error_by_peak(run, exact) < 1e-5


def test_the_stiff_reference_and_the_rolled_loop_match_scipy():
    x = np.array([0.5, 0.25, 30.4])
    stiff = jax.jit(lambda: reference_solution(seasonal(x, 1e6), DAYS, stiff=True))()
    assert oracles.error_by_peak(stiff, by_scipy(x, 1e6)) < 1e-7
    rolled, exact = jax.jit(lambda: integrate(seasonal(x, 0.3), DAYS, Method(2), rolled=True))(), by_scipy(x, 0.3)
    assert oracles.error_by_peak(rolled, exact) < 1e-7
    np.testing.assert_allclose(rolled.flow("onset"), np.diff(exact["onsets"]), rtol=1e-5)


def test_a_fit_takes_implicit_steps_if_its_rates_or_its_priors_are_fast():
    def study(sigma):
        return Study.checked(seir(dist.LogNormal(-1.0, 0.3), sigma), ej.Incidence("onset", DAYS), "fit")

    assert study(1 / 3).first_method() == Method() and study(300.0).first_method() == IMPLICIT
    assert study(dist.LogNormal(5.0, 0.5)).method_by_priors == IMPLICIT


def test_every_method_is_refined_towards_the_last_resort():
    for method in (Method(span=4), Method(span=6, cuts=(1.0,)), IMPLICIT):
        while (finer := method.refined(2e-5)) is not None:
            assert finer.effort > method.effort
            method = finer
        assert method == Method(stiff=True)


def test_the_coefficients_are_those_of_diffrax():
    tableau = diffrax.Tsit5.tableau
    assert [list(row) for row in tsit5.WEIGHTS] == [row.tolist() for row in tableau.a_lower]
    np.testing.assert_allclose(
        [*tsit5.NODES[1:], *tsit5.ERROR_WEIGHTS], [*tableau.c[:-1], *tableau.b_error], rtol=1e-15
    )


@pytest.mark.parametrize("days", [1, 3, 11])
def test_long_steps_fill_every_output_of_a_short_run(days):
    model, exact = normalise(seir(0.1, 0.1)), oracles.seir(0.1, 0.1, 0.2, until=days)
    run = jax.jit(lambda: integrate(model, DAYS[: days + 1], Method(span=6, cuts=(0.3, 0.6, 2.0, 4.5, 7.0, 9.5))))()
    np.testing.assert_allclose(run["I"], exact["I"], rtol=1e-3)
    np.testing.assert_allclose(run.flow("onset"), np.diff(exact["onsets"]), rtol=5e-3)
