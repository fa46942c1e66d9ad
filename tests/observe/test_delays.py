import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, stats

import epijax as ej
from epijax.observe.convolution import spread_forward
from epijax.observe.delays import delayed


def gamma(mean, sd):
    return ej.GammaDelay(mean=mean, sd=sd), stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)


def lognormal(mean, sd):
    ratio = 1 + (sd / mean) ** 2
    return ej.LogNormalDelay(mean=mean, sd=sd), stats.lognorm(np.sqrt(np.log(ratio)), scale=mean / np.sqrt(ratio))


def weights_of(delay, cells, cell=1.0):
    return -np.diff(delay.on_grid(cells, cell).later, prepend=1.0)


@pytest.mark.parametrize("cell", [1.0, 0.25])
@pytest.mark.parametrize("pair", [gamma(5, 3), gamma(1, 2), gamma(2.3, 0.1), lognormal(4, 5)])
def test_weights_are_doubly_interval_censored(pair, cell):
    delay, peer = pair
    by_lag = [integrate.quad(peer.cdf, lag * cell, (lag + 1) * cell)[0] / cell for lag in range(12)]
    np.testing.assert_allclose(weights_of(delay, 12, cell)[:12], np.diff(by_lag, prepend=0), atol=1e-8)


def test_the_mean_delay_is_kept():
    weights = weights_of(ej.GammaDelay(mean=3.4, sd=2), 100)
    assert weights @ np.arange(len(weights)) == pytest.approx(3.4, abs=1e-9)


def test_given_weights_start_at_their_first_lag():
    delay = ej.DiscreteDelay([0.2, 0.5, 0.3], first_lag=1)
    np.testing.assert_allclose(weights_of(delay, 5)[:5], [0, 0.2, 0.5, 0.3, 0], atol=1e-12)
    np.testing.assert_allclose(weights_of(delay, 5, 0.5)[:7], [0, 0, 0.2, 0, 0.5, 0, 0.3], atol=1e-12)


@pytest.mark.parametrize("kind", [ej.GammaDelay, ej.LogNormalDelay])
def test_an_estimated_delay_has_the_values_and_slopes_of_a_known_one(kind):
    def later(moments):
        return kind(mean=moments[0], sd=moments[1]).on_grid(28, 1.0).later

    at, step = np.array([5.0, 3.0]), 1e-5 * np.eye(2)
    values, slopes = jax.jit(lambda moments: (later(moments), jax.jacrev(later)(moments)))(at)
    np.testing.assert_allclose(values, later(at), atol=1e-11)
    np.testing.assert_allclose(slopes.T, [(later(at + h) - later(at - h)) / 2e-5 for h in step], atol=1e-7)


@pytest.mark.parametrize("length", [1, 31, 311])
def test_spreading_is_a_convolution(length):
    rng = np.random.default_rng(0)
    series, weights = rng.random((length, 2)), rng.random(length)
    expected = np.transpose([np.convolve(column, weights)[:length] for column in series.T])
    np.testing.assert_allclose(jax.jit(spread_forward)(series, weights), expected, rtol=1e-9)


def reports(series, delay, last_cell=27):
    return np.asarray(jax.jit(delayed)(series, delay.on_grid(len(series), 1.0), last_cell))


@pytest.mark.parametrize(("growth", "tolerance"), [(0.25, 1e-9), (0.0, 1e-9), (-0.05, 0.005)])
def test_steady_growth_shows_no_artefact_at_the_start(growth, tolerance):
    delay, series = ej.GammaDelay(mean=7, sd=4), 100 * np.exp(growth * np.arange(28))
    weights = weights_of(delay, 100)
    expected = series * (weights @ np.exp(-growth * np.arange(len(weights))))
    np.testing.assert_allclose(reports(series, delay), expected, rtol=tolerance)


def test_a_delay_far_longer_than_the_series_loses_nobody():
    np.testing.assert_allclose(reports(np.full(28, 9.0), ej.LogNormalDelay(mean=150, sd=200)), 9.0, rtol=1e-9)


def test_history_ignores_cells_after_the_data():
    series, delay = 100 * np.exp(0.1 * np.arange(28)), ej.GammaDelay(mean=9, sd=4)
    stopped = np.where(np.arange(28) <= 3, series, 0.0)
    np.testing.assert_allclose(reports(stopped, delay, 3)[:4], reports(series, delay)[:4], rtol=1e-9)


def test_without_history_nothing_is_reported_before_the_first_lag():
    found = reports(np.full(28, 10.0), ej.DiscreteDelay([0.4, 0.6], first_lag=2, history=False))
    np.testing.assert_allclose(found[:5], [0, 0, 4, 10, 10], atol=1e-12)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ej.GammaDelay(mean=0, sd=1), "mean must be above 0"),
        (lambda: ej.LogNormalDelay(mean=3, sd=[1, 2]), "sd must be one number"),
        (lambda: ej.DiscreteDelay([0.2, 0.2], first_lag=0), "add up to 1"),
        (lambda: ej.DiscreteDelay([1.2, -0.2], first_lag=0), "add up to 1"),
        (lambda: ej.DiscreteDelay(dist.Beta(1, 1), first_lag=0), "Dirichlet"),
        (lambda: ej.DiscreteDelay([1.0], first_lag=-1), "first_lag"),
    ],
)
def test_bad_delays_are_refused(make, message):
    with pytest.raises(ej.InputError, match=message):
        make()
