"""Posteriors against those found by quadrature and by Stan. Each mean must be within 0.25 sd."""

import json

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import epijax as ej
from epijax.inference.defaults import Assumptions, default_problem

ITALY_MEAN = [2.288, 2.696, 2.274, 1.629, 1.041, 0.860, 0.887, 0.851, 0.794]
ITALY_MEAN += [0.694, 0.686, 0.703, 0.707, 0.693, 0.767, 0.974, 0.890, 0.834]
ITALY_SD = [0.262, 0.172, 0.151, 0.116, 0.084, 0.069, 0.071, 0.069, 0.065]
ITALY_SD += [0.059, 0.059, 0.062, 0.060, 0.062, 0.065, 0.084, 0.077, 0.100]


def assert_matches(draws, mean, sd):
    assert np.all(np.abs(draws.mean(axis=(0, 1)) - mean) < 0.25 * np.asarray(sd))
    np.testing.assert_allclose(draws.std(axis=(0, 1)), sd, rtol=0.15)


def assert_converged(posterior):
    checks = posterior.diagnostics
    assert checks.max_rhat <= 1.01 and checks.min_ess >= 400 and checks.divergences == 0
    assert checks.solver_error < 1e-5 and not checks.warnings


def test_boarding_school(school):
    assert_converged(school)
    reference = {
        "beta": (1.735, 0.053),
        "gamma": (0.542, 0.045),
        "r0": (3.222, 0.276),
        "overdispersion": (0.137, 0.075),
    }
    for name, (mean, sd) in reference.items():
        assert_matches(school[name], mean, sd)


def test_italy(italy):
    assert_converged(italy)
    assert_matches(italy["beta"] * 4, ITALY_MEAN, ITALY_SD)
    assert_matches(italy["beta.scale"], 0.232, 0.051)
    assert_matches(np.sqrt(italy["overdispersion"]), 0.214, 0.015)
    np.testing.assert_allclose(italy["r0"], italy["beta"][..., 0] * 4)


def test_italys_last_rt_is_provisional_and_its_forecast_widens(italy):
    rt = italy.rt()
    assert (str(rt.index[0].date()), str(rt.index[-1].date())) == ("2020-02-24", "2020-06-28")
    assert rt["provisional"].iloc[-7:].all() and not rt["provisional"].iloc[:-14].any()
    forecast = italy.forecast(28)
    assert forecast.index.equals(pd.date_range("2020-06-29", periods=28, name="date"))
    width = np.log(forecast["upper"] / forecast["lower"])
    assert width.iloc[-1] > 2 * width.iloc[0]
    fresh = italy.take(2000, horizon=126 + 70)
    steps = fresh["beta.steps"][:, 17:] / fresh["beta.scale"][:, None]
    assert steps.shape == (2000, 10) and steps.std() == pytest.approx(1, abs=0.03)


class Waterborne(ej.Model):
    beta: ej.Parameter
    gamma: ej.Parameter
    xi: ej.Parameter
    delta: ej.Parameter

    compartments = ("S", "I", "R", "B")
    infected = ("I", "B")
    reservoirs = ("B",)

    def flows(self, t, y):
        return {
            "infection": ej.Infection("S", "I", self.beta * y["S"] * y["B"] / (y["B"] + 1e6)),
            "recovery": ej.Flow("I", "R", self.gamma * y["I"]),
            "shedding": ej.Flow(None, "B", self.xi * y["I"]),
            "decay": ej.Flow("B", None, self.delta * y["B"]),
        }


@pytest.mark.slow
def test_stans_waterborne_benchmark(public_data):
    data = json.loads((public_data / "posteriordb_sir.json").read_text())
    model = Waterborne(*map(dist.HalfCauchy, [2.5, 1.0, 25.0, 1.0]), population=10_000, initial={"B": 10_000})
    seen = [
        ej.Incidence("infection", data["stoi_hat"], every=7, noise=ej.Poisson()),
        ej.Prevalence("B", pd.Series(data["B_hat"], data["t"]), noise=ej.LogNormal(0.15)),
    ]
    posterior = ej.sample(model, seen)
    assert_converged(posterior)
    reference = {
        "beta": (1.0120, 0.0429),
        "gamma": (0.19979, 0.00864),
        "xi": (10.546, 0.717),
        "delta": (0.35613, 0.0253),
    }
    for name, (mean, sd) in reference.items():
        assert_matches(posterior[name], mean, sd)
    by_hand = posterior["beta"] * 1e4 / 1e6 * posterior["xi"] / (posterior["gamma"] * posterior["delta"])
    np.testing.assert_allclose(posterior["r0"], by_hand, rtol=1e-8)


def test_known_rt_of_a_simulated_epidemic(public_data):
    table = pd.read_csv(public_data / "gostic2020_seir.csv", index_col="time")
    posterior = ej.sample(*default_problem(table["obs_cases"], Assumptions(population=2e6, latent_days=4)), method="vi")
    assert (posterior.rt()["median"] - table["true_rt"]).loc[15:250].abs().mean() < 0.08
