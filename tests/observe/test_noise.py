import jax
import numpy as np
import pytest
from scipy import stats

import epijax as ej

MEANS = np.array([0.02, 1.5, 40.0, 900.0, 2e5])
VALUES = np.array([1.0, 3.0, 25.0, 1000.0, 199_000.0])
TESTED = np.array([5.0, 3.0, 100.0, 4000.0, 1e6])

PAIRS = {
    "poisson": (ej.Poisson(), stats.poisson(MEANS)),
    "negative binomial": (ej.NegativeBinomial(0.2), stats.nbinom(5, 5 / (5 + MEANS))),
    "lognormal": (ej.LogNormal(0.3), stats.lognorm(0.3, scale=MEANS)),
    "normal": (ej.Normal(2.0), stats.norm(MEANS, 2.0)),
    "student": (ej.StudentT(3.0, df=2.5, power=0.5), stats.t(2.5, MEANS, 3 * np.sqrt(MEANS + 1))),
    "binomial": (ej.Binomial(TESTED), stats.binom(TESTED.astype(int), MEANS / TESTED)),
    "beta-binomial": (
        ej.BetaBinomial(TESTED, overdispersion=0.1),
        stats.betabinom(TESTED.astype(int), 9 * MEANS / TESTED, 9 * (1 - MEANS / TESTED)),
    ),
}


def log_prob(noise, values, mean):
    return np.asarray(jax.jit(noise.log_prob.__func__)(noise, values, mean))


@pytest.mark.parametrize("name", PAIRS)
def test_density_matches_scipy(name):
    noise, peer = PAIRS[name]
    expected = peer.logpmf(VALUES) if noise.for_counts else peer.logpdf(VALUES)
    np.testing.assert_allclose(log_prob(noise, VALUES, MEANS), expected, rtol=1e-9, atol=1e-8)
    np.testing.assert_allclose(jax.jit(lambda x: noise.distribution(MEANS).log_prob(x))(VALUES), expected, rtol=1e-6)


@pytest.mark.parametrize("name", PAIRS)
def test_draws_follow_the_density(name):
    noise, peer = PAIRS[name]
    count = 20_000
    stacked = jax.tree.map(lambda field: np.broadcast_to(field, (count, *np.shape(field))), noise)
    draws = stacked.draw(np.random.default_rng(0), np.tile(MEANS, (count, 1)))
    for level in (0.1, 0.5, 0.9):
        point = peer.ppf(level)
        np.testing.assert_allclose((draws <= point).mean(axis=0), peer.cdf(point), atol=0.015)


def test_negative_binomial_keeps_its_digits_at_the_poisson_limit():
    found = log_prob(ej.NegativeBinomial(1e-18), VALUES, MEANS)
    np.testing.assert_allclose(found, stats.poisson(MEANS).logpmf(VALUES), atol=1e-7)


def test_unreported_counts_follow_their_conditional_distribution():
    rng, count = np.random.default_rng(0), 400_000
    totals = rng.negative_binomial(2, 2 / 12, count)
    early = rng.binomial(totals, 0.3)
    late = (totals - early)[early == 7]
    noise = ej.NegativeBinomial(np.full(count, 0.5))
    drawn = noise.unreported(rng, np.array([7.0]), np.full((count, 1), 3.0), np.full((count, 1), 7.0))
    np.testing.assert_allclose([drawn.mean(), drawn.std()], [late.mean(), late.std()], rtol=0.03)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ej.NegativeBinomial(0), "overdispersion must be above 0"),
        (lambda: ej.LogNormal(np.inf), "sigma must be above 0"),
        (lambda: ej.Normal("2"), "sigma must be above 0"),
        (lambda: ej.Normal(1, power=-1), "power must be 0 or more"),
        (lambda: ej.StudentT(1, df=0), "df must be above 0"),
        (lambda: ej.Binomial(10, sensitivity=90), "sensitivity must be above 0 and at most 1"),
    ],
)
def test_bad_settings_are_refused(make, message):
    with pytest.raises(ej.InputError, match=message):
        make()


@pytest.mark.parametrize("spread", [None, 1e-8, 0.01, 3.0])
def test_count_densities_hold_in_float32_from_zero_to_a_hundred_million(spread):
    values = np.array([0.0, 0.0, 1.0, 7.0, 5000.0, 4e6, 1e8])
    means = np.float32([1e-3, 6.0, 1e-4, 5.5, 5100.0, 4.002e6, 1.0001e8]).astype(float)
    noise = ej.Poisson() if spread is None else ej.NegativeBinomial(spread)
    peer = stats.poisson(means) if spread is None else stats.nbinom(1 / spread, 1 / (1 + spread * means))
    with jax.enable_x64(False):
        found = log_prob(noise, np.float32(values), np.float32(means))
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, peer.logpmf(values), atol=2e-3)


def test_a_subclass_with_its_own_log_prob_is_fitted_with_it():
    class Tempered(ej.Poisson):
        def log_prob(self, values, mean):
            return 0.5 * self.distribution(mean).log_prob(values)

    assert Tempered().log_constant(VALUES) is None
