"""Parts that a user defines outside the package. tests/core/transforms has a transform and a schedule."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import epijax as ej
from tests.observe.test_likelihood_of_reports import DATES, log_likelihood


class Geometric(ej.Noise):
    inflation: ej.Parameter

    def distribution(self, mean):
        return dist.GeometricProbs(1 / (1 + self.inflation * mean))


class Heavy(ej.Noise):
    scale: ej.Parameter

    def distribution(self, mean):
        return dist.StudentT(4, mean, self.scale)


class ExponentialDelay(ej.Delay):
    mean: ej.Parameter

    def excess(self, times):
        return self.mean * jnp.exp(-times / self.mean)


class Shedding(ej.Observation):
    early: ej.Parameter

    def __init__(self, data, early, **options):
        self.early = early
        super().__init__("I", data, **options)

    def quantity(self, run):
        return (run["I"] + self.early * run["E"])[1:]


class DriftingWalk(ej.Process):
    drift: ej.Parameter

    def path(self, steps):
        return jnp.cumsum(steps) + self.drift * jnp.arange(len(steps))


def seir(beta):
    return ej.models.SEIR(beta, 1 / 3, 1 / 4, population=1e7, initial={"E": 800, "I": 1000})


def test_a_users_noise_delay_observation_and_process_fit_forecast_save_and_load(tmp_path):
    run = ej.simulate(seir(ej.Steps(0.5 * np.exp(-0.2 * np.arange(5)), at=[7, 14, 21, 28])), 35)
    levels = np.asarray(run["I"] + 0.3 * run["E"])[1:]
    noise = 10 * np.random.default_rng(0).standard_t(4, 28)
    streams = [
        Shedding(levels[:28] + noise, dist.Beta(2, 2), noise=Heavy(dist.LogNormal(2, 1))),
        ej.Incidence("onset", [np.nan] * 27 + [500], noise=Heavy(1e3), delay=ExponentialDelay(2.0)),
    ]
    posterior = ej.sample(seir(DriftingWalk(0.5, dist.Normal(0, 0.3), scale=0.01)), streams, method="laplace")
    assert np.median(posterior["beta.drift"]) == pytest.approx(-0.2, abs=0.03)
    assert np.median(posterior["I.early"]) == pytest.approx(0.3, abs=0.03)
    assert np.median(posterior["I.scale"]) == pytest.approx(10, rel=0.4)
    forecast = posterior.forecast(7)
    np.testing.assert_allclose(forecast["median"], levels[28:], rtol=0.04)

    gamma = ej.GammaDelay(mean=2.0, sd=2.0)  # which is the exponential
    np.testing.assert_allclose(ExponentialDelay(2.0).on_grid(9, 1.0).later, gamma.on_grid(9, 1.0).later, atol=1e-12)
    posterior.save(tmp_path / "fit.nc")
    with pytest.raises(ej.InputError, match="a file holds no code"):
        ej.load(tmp_path / "fit.nc")
    wider = type("Heavy", (Heavy,), {"distribution": lambda self, mean: dist.StudentT(4, mean, 3 * self.scale)})
    with pytest.raises(ej.InputError, match="is not the one that was fitted"):
        ej.load(tmp_path / "fit.nc", model=[wider, ExponentialDelay, Shedding, DriftingWalk])
    loaded = ej.load(tmp_path / "fit.nc", model=[Heavy, ExponentialDelay, Shedding, DriftingWalk])
    pd.testing.assert_frame_equal(loaded.forecast(7), forecast)


def test_counts_and_censoring_follow_from_the_distribution():
    cases = ej.read_cases(pd.DataFrame({"date": DATES[:3], "cases": ["0", "<5", "7"]}))
    peer = stats.geom(1 / 7, loc=-1)
    expected = [peer.logpmf(0), np.log(peer.cdf(4) - peer.cdf(0)), peer.logpmf(7)]
    np.testing.assert_allclose(log_likelihood(ej.Incidence("arrival", cases, noise=Geometric(2.0)), 3.0), expected)
    assert Geometric(dist.HalfNormal()).for_counts and Heavy(1.0).allows_negative and not Heavy(1.0).for_counts
    with pytest.raises(ej.InputError, match="not negative"):
        ej.Incidence("arrival", [1, -1], noise=Geometric(2.0))


def test_a_subclass_of_a_built_in_noise_uses_its_own_distribution():
    class Doubled(ej.Poisson):
        def distribution(self, mean):
            return dist.Poisson(2 * mean)

    assert Doubled().log_prob(np.array([3.0]), np.array([1.0]))[0] == pytest.approx(stats.poisson(2).logpmf(3))


@pytest.mark.parametrize(
    ("base", "arguments", "method"),
    [
        (ej.Noise, (), "distribution"),
        (ej.Delay, (), "excess"),
        (ej.Observation, ("I", [1, 2]), "quantity"),
        (ej.Process, (0.5,), "path"),
        (ej.Schedule, (), "__call__"),
    ],
)
def test_a_missing_method_is_named(base, arguments, method):
    class Incomplete(base):
        pass

    with pytest.raises(TypeError, match=method):
        Incomplete(*arguments)
