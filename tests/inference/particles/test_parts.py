import jax
import numpy as np
import pytest
from scipy import stats

from epijax.inference.particles.intervals import adjusted_profile
from epijax.inference.particles.proposals import Mixture
from epijax.inference.particles.resampling import systematic


def test_resampling_gives_each_particle_its_share_to_within_one_and_on_average():
    weights = np.array([0, 0.31, 0, 0.02, 0.4, 1e-300, 0.27, 0])
    keys = np.random.default_rng(0).integers(2**32, size=(4000, 2), dtype=np.uint32)
    places = np.asarray(jax.jit(jax.vmap(lambda key: systematic(key, weights, 8)))(keys))
    counts = (places[..., None] == np.arange(8)).sum(axis=1)
    assert (np.abs(counts - 8 * weights) < 1).all()
    np.testing.assert_allclose(counts.mean(axis=0), 8 * weights, atol=0.03)


def test_a_proposal_follows_a_curved_ridge_and_knows_its_own_density():
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000)
    mixture = Mixture.fitted(np.c_[x, x**2 + 0.3 * rng.normal(size=2000)], np.full(2000, 1 / 2000), rng)
    drawn = mixture.draw(rng, 50_000)
    ratios = stats.norm.pdf(drawn[:, 0]) * stats.norm.pdf(drawn[:, 1], drawn[:, 0] ** 2, 0.3)
    ratios /= np.exp(mixture.log_density(drawn))
    assert ratios.mean() == pytest.approx(1, abs=0.03)
    assert np.minimum(ratios, 1).mean() > 0.65


def test_an_adjusted_profile_keeps_its_coverage_when_the_likelihood_is_noisy():
    rng, x, covered, cutoffs = np.random.default_rng(0), np.linspace(-4, 4, 25), [], []
    assert adjusted_profile(x, -(x**2) / 2).cutoff == pytest.approx(stats.chi2.ppf(0.95, 1) / 2)
    for estimate in stats.norm.ppf((np.arange(60) + 0.5) / 60):  # the truth is 0
        grid, smooth, cutoff = adjusted_profile(x, -((x - estimate) ** 2) / 2 + rng.normal(0, 1.5, 25))
        covered.append(np.interp(0, grid, smooth) > smooth.max() - cutoff)
        cutoffs.append(cutoff)
    assert np.mean(covered) >= 0.9
    assert 2.0 < np.median(cutoffs) < 3
