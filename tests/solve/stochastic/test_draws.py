import jax
import numpy as np
import pytest
from scipy import stats

from epijax.solve.stochastic.draws import BY_INVERSION, binomial_quantile, uniform

KEY = np.array([1, 2], np.uint32)
GRID = ((np.arange(2**20) + 0.5) / 2**20).astype(np.float32)
quantile = jax.jit(binomial_quantile)


def distance_from_binomial(trials, chance):
    """The total variation distance of the counts for an even grid of uniform numbers."""
    counts = np.asarray(quantile(GRID, np.float64(trials), np.full(len(GRID), chance))).astype(int)
    shares = np.bincount(counts - counts.min()) / len(GRID)
    exact = stats.binom.pmf(np.arange(counts.min(), counts.max() + 1), trials, chance)
    return (np.abs(shares - exact).sum() + 1 - exact.sum()) / 2


def test_binomial_counts_have_the_stated_error():
    for trials in (1, 2, 5, 9):
        assert max(distance_from_binomial(trials, chance) for chance in (0.01, 0.3, 0.5, 0.97)) < 5e-6
    means = (0.01, 0.5, 2, 4, 6, 8, 9, 10, 12, 15, 20, 40, 100)
    gaps = [distance_from_binomial(n, mean / n) for n in (12, 20, 25, 101, 1e4, 1e9) for mean in means if mean < n]
    assert max(gaps) < 2e-4
    assert distance_from_binomial(1e5, 0.9) < 2e-4


def test_huge_counts_are_whole_and_have_the_right_spread():
    counts = np.asarray(quantile(GRID, np.float64(1e9 + 1), np.full(len(GRID), 0.7)))
    assert (counts % 1 == 0).all()
    np.testing.assert_allclose([counts.mean(), counts.var()], stats.binom.stats(1e9 + 1, 0.7), rtol=1e-4)


def test_the_ends_of_the_range_give_no_wild_count():
    above = np.array([2.0**-32, 1e-7, 0.5, 1 - 1e-7, 1.0], np.float32)
    for trials, chance in [(0, 0.3), (50, 0), (50, 1), (1e6, 1e-9), (1e6, 3e-7), (30, 0.02), (1e6, 1e-3), (7, 0.5)]:
        counts = quantile(above, np.float64(trials), np.full(5, float(chance)))
        lowest, highest = stats.binom.ppf([1e-11, 1 - 1e-11], trials, chance)
        assert ((lowest <= counts) & (counts <= highest)).all()
    assert np.isnan(quantile(above, np.float64(5), np.array([np.nan, -0.1] * 2 + [np.nan]))).all()
    # A chance of one in a hundred million is kept.
    assert quantile(np.float32([0.9e-8, 1.1e-8] + [1] * 3), np.float64(1), np.full(5, 1e-8))[:2].tolist() == [1, 0]


def test_uniform_numbers_are_independent_along_and_between_streams():
    streams = jax.jit(jax.vmap(lambda number: uniform(BY_INVERSION.fold_in(KEY, number), (1024,))))(np.arange(1024))
    digits = np.minimum(np.asarray(streams) * 16, 15).astype(int)
    for rows in (digits, digits.T, digits.reshape(-1, 4, 256).transpose(0, 2, 1)):
        assert stats.chisquare(np.bincount(rows.reshape(-1, 4) @ 16 ** np.arange(4), minlength=16**4)).pvalue > 0.001
    assert stats.kstest(np.ravel(streams), "uniform").pvalue > 0.001


@pytest.mark.parametrize("shape", [0.02, 0.5, 3.0, 400.0])
def test_gamma_factors_have_the_gamma_distribution(shape):
    logs = np.asarray(jax.jit(BY_INVERSION.log_gamma)(KEY, np.full(2**19, shape)))
    assert stats.kstest(logs + np.log(shape), stats.loggamma(shape).cdf).pvalue > 0.001
