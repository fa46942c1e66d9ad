"""Each kind of process and observation, against something that does not filter."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import epijax as ej
from benchmarks import stochastic_workloads as workloads
from epijax.inference.density.problem import Study
from epijax.inference.results.replay import replay
from epijax.solve.engine import Method


def test_consett_has_the_published_log_likelihood():
    filtered = ej.particle_filter(*workloads.consett(**workloads.PUBLISHED), **workloads.WEEK_OF_STEPS)
    assert filtered.log_likelihood == pytest.approx(workloads.PUBLISHED_LOG_LIKELIHOOD, abs=0.3)
    assert not filtered.warnings


def test_short_binomial_steps_give_the_likelihood_in_continuous_time():
    filtered = ej.particle_filter(*workloads.ward(0.7, 0.3), step=1 / 32, particles=4000)
    exact = workloads.ward_exactly(workloads.ward_day(0.7, 0.3, continuous=True))["terms"].sum()
    assert abs(filtered.log_likelihood - exact) < 4 * filtered.error < 0.1


def test_noise_on_a_rate_and_a_noise_that_adds_counts_have_the_likelihood_found_by_quadrature():
    class WithStrays(ej.Noise):
        def distribution(self, mean):
            return dist.Poisson(mean + 2)

    sizes = np.full(6, 5.0)  # enough groups for the particles to be stepped in blocks
    ward = ej.with_rate_noise(ej.models.SIR(0.0, 0.4, population=sizes, initial={"I": sizes}), {"recovery": 1.5})
    filtered = ej.particle_filter(ward, ej.Incidence("recovery", [3], noise=WithStrays()), stochastic="euler", step=1)
    factors, counts = stats.gamma(1 / 1.5**2, scale=1.5**2).ppf((np.arange(4000) + 0.5) / 4000), np.arange(31)
    chances = stats.binom.pmf(counts, 30, -np.expm1(-0.4 * factors)[:, None]).mean(axis=0)
    assert abs(filtered.log_likelihood - np.log(chances @ stats.poisson.pmf(3, counts + 2))) < 4 * filtered.error < 0.05


def test_a_random_walk_is_filtered_as_by_kalman():
    """Nobody moves, so the logarithm of what is seen is a walk with normal noise."""
    logs, scale, noise = np.array([0.1, -0.2, 0.3, 0.5, 0.2, 0.9, 0.7, 0.4]), 0.3, 0.2
    model = ej.models.SIR(
        beta=ej.RandomWalk(1e-12, scale=0.5, every=1), gamma=1e-12, population=200, initial={"I": 100}
    )
    share = ej.RandomWalk(0.5, scale=scale, every=2)

    class Scatter(ej.Noise):
        def distribution(self, mean):
            return dist.LogNormal(jnp.log(mean), noise)

    seen = ej.Prevalence("I", 50 * np.exp(logs), ascertainment=share, noise=Scatter())
    filtered = ej.particle_filter(model, seen, stochastic="euler", step=1, particles=4000)
    periods = np.arange(8) // 2
    walk = scale**2 * np.minimum.outer(periods, periods)
    whole = walk + noise**2 * np.eye(8)
    exact = stats.multivariate_normal(cov=whole).logpdf(logs) - np.log(50 * np.exp(logs)).sum()
    assert abs(filtered.log_likelihood - exact) < 4 * filtered.error < 0.1
    gain = np.linalg.solve(whole, walk[-1])
    last = stats.norm(gain @ logs, np.sqrt(walk[-1, -1] - gain @ walk[-1])).ppf([0.5, 0.025, 0.975])
    np.testing.assert_allclose(np.log(filtered.band("I.ascertainment").iloc[-1] / 0.5), last, atol=0.03)
    # The data say nothing of beta, so Rt = beta S / (N gamma) keeps its prior.
    prior = stats.norm(np.log(0.5), 0.5 * np.sqrt(7)).ppf([0.5, 0.025, 0.975])
    np.testing.assert_allclose(np.log(filtered.rt().iloc[-1]), prior, atol=0.25)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Counts that are given only as a range")
def test_among_billions_every_observation_has_the_likelihood_that_the_ode_gives():
    days, rng = pd.date_range("2024-01-01", periods=21), np.random.default_rng(0)
    base = ej.models.SIR(beta=ej.Steps([0.3, 0.15], at=[9.3]), gamma=0.2, initial={"I": 4e10})
    model = ej.stratify(base, groups=["young", "old"], population=[6e11, 4e11], contacts=[[1.2, 0.3], [0.5, 0.8]])
    cases = pd.Series(rng.poisson(30, 21) * np.where(days.day_of_week == 6, 0.0, 1.0), days)
    cases.iloc[[3, 9]] = np.nan
    cases.attrs["bounds"] = {f"{days[9]:%Y-%m-%d}": (20, 35)}
    weeks = pd.DataFrame(rng.poisson(60, (3, 2)), days[6::7], ["old", "young"])
    observations = [
        ej.Incidence(
            "infection",
            cases,
            ascertainment=ej.Ramp([2e-9, 4e-9], at=[0, 21]),
            noise=ej.NegativeBinomial(dist.HalfNormal(1)),
            weekday=[1.2, 1, 1, 1, 1, 0.9, 0.9],
            delay=ej.GammaDelay(mean=3, sd=2),
            truncation=ej.GammaDelay(mean=dist.Gamma(9, 9), sd=1),
            closed=["Sun"],
        ),
        ej.Incidence("recovery", weeks, ascertainment=[1.5e-9, 2.5e-9], noise=ej.Poisson()),
        ej.Prevalence("R", pd.Series([9, 19], days[[10, 18]]), noise=ej.Binomial([100, 110], sensitivity=0.9)),
    ]
    values = {"infection.overdispersion": 0.05, "infection.truncation.mean": 1.2}
    filtered = ej.particle_filter(model, observations, parameters=values, particles=16, replicates=2, step=1 / 16)
    study = Study.checked(model, observations, "fit")
    assert study.observations[0].data.bounds
    rows = replay(study, Method(4), {name: np.array([x]) for name, x in values.items()}, rt=None).log_likelihood
    by_day = np.zeros(21)
    for own, ends in zip(rows, (np.arange(21), [6, 13, 20], [10, 18]), strict=True):
        by_day[ends] += own[0].reshape(len(ends), -1).sum(axis=1)
    found = filtered.rows()["log_likelihood"].reindex(days, fill_value=0.0)
    np.testing.assert_allclose(found, by_day, atol=0.01)
