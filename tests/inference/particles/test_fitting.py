"""Fits to the small ward, against its exact likelihood on a grid."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import epijax as ej
from benchmarks.stochastic_workloads import WARD_CASES, ward, ward_day, ward_exactly

pytestmark = pytest.mark.slow

PRIORS = {"beta": dist.Uniform(0.1, 2.5), "gamma": dist.Uniform(0.05, 1.25)}
STEPS = {"stochastic": "euler", "step": 1}
BETAS, GAMMAS = 0.1 + 0.08 * (np.arange(30) + 0.5), 0.05 + 0.05 * (np.arange(24) + 0.5)
AHEAD = 3


@pytest.fixture(scope="module")
def grid():
    """The log likelihood and the chances of each I at each time, up to three days past the data, by (beta, gamma)."""
    cases = np.append(WARD_CASES, np.full(AHEAD, np.nan))
    found = [[ward_exactly(ward_day(beta, gamma), cases) for gamma in GAMMAS] for beta in BETAS]
    return tuple(np.array([[read(one) for one in row] for row in found]) for read in (log_likelihood, smoothed))


def log_likelihood(exact):
    return exact["terms"].sum()


def smoothed(exact):
    return exact["smoothed"]


@pytest.fixture(scope="module")
def weights(grid):
    return np.exp(grid[0]) / np.exp(grid[0]).sum()


@pytest.fixture(scope="module")
def post():
    return ej.sample(*ward(**PRIORS), **STEPS)


def test_the_posterior_is_the_exact_one(post, weights):
    assert not post.diagnostics.warnings
    for name, values, chances in [("beta", BETAS, weights.sum(axis=1)), ("gamma", GAMMAS, weights.sum(axis=0))]:
        edges = values + np.diff(values)[0] / 2
        gap = np.abs((post[name].reshape(-1, 1) < edges).mean(axis=0) - np.cumsum(chances)).max()
        assert gap < stats.kstwo.isf(0.001, int(post.diagnostics.min_ess))
    np.testing.assert_allclose(post["r0"], post["beta"] / post["gamma"])


def test_forecasts_go_on_from_the_fitted_states_and_know_of_extinction(post, grid, weights):
    chances = np.tensordot(weights, grid[1], 2)
    margin = 4 / np.sqrt(post.diagnostics.min_ess)
    np.testing.assert_allclose(post.forecast(AHEAD)["extinct"], chances[-AHEAD:, 0], atol=margin / 2)
    until = len(WARD_CASES) + AHEAD
    outputs = {"early": lambda run: run["I"][4], "extinct": lambda run: 1.0 * (run["I"][-1] == 0)}
    means = ej.propagate(post, until, keep=[], outputs=outputs).summary()["mean"]
    assert means["extinct"] == pytest.approx(chances[-1, 0], abs=margin / 2)
    assert means["early"] == pytest.approx(chances[4] @ np.arange(21), abs=2.5 * margin)


def test_scenarios_start_from_the_fitted_states(post, grid, weights):
    outcomes = {"first": lambda run: run["I"][0]}
    with pytest.warns(ej.EpijaxWarning) as caught:
        compared = ej.compare(post, 5, scenarios={"stop": {"beta": ej.Reduce(values=1.0)}}, outcomes=outcomes)
    assert any("leaves out future chance" in str(one.message) for one in caught)
    first, exact = compared.outcomes["stop"]["first"], np.tensordot(weights, grid[1], 2)[len(WARD_CASES)]
    assert (first % 1 == 0).all()
    assert (first == 0).mean() == pytest.approx(exact[0], abs=0.08)


def test_a_saved_fit_forecasts_as_before(post, tmp_path):
    post.save(tmp_path / "fit.nc")
    again = ej.load(tmp_path / "fit.nc")
    assert again.forecast(AHEAD).equals(post.forecast(AHEAD))
    assert again.summary().equals(post.summary())


def test_the_report_names_the_method_and_the_chance_of_extinction(post, tmp_path):
    ej.write_report(post, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    for phrase in (
        "particle MCMC",
        "The fit passed its checks",
        "The chance that nobody is infected",
        'stochastic="euler"',
    ):
        assert phrase in page


def test_the_fit_and_its_profile_are_those_of_the_exact_likelihood(grid):
    best = ej.fit(*ward(**PRIORS), **STEPS)
    assert best.converged
    assert log_likelihood(ward_exactly(ward_day(best["beta"], best["gamma"]))) > grid[0].max() - 0.1
    table = ej.profile(*ward(**PRIORS), "beta", values=np.linspace(0.15, 2.4, 16), **STEPS)
    gammas = np.linspace(0.05, 1.25, 49)
    ends = [max(log_likelihood(ward_exactly(ward_day(beta, x))) for x in gammas) for beta in table.attrs["interval"]]
    np.testing.assert_allclose(ends - grid[0].max(), -1.92, atol=0.3)
