import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import epijax as ej
from epijax.inference.density.problem import Study
from epijax.inference.priors.sites import given
from epijax.solve.engine import Method

DATES = pd.date_range("2030-01-07", periods=10)


class Steady(ej.Model):
    rate: ej.Parameter

    compartments = ("A",)

    def flows(self, t, y):
        return {"arrival": ej.Flow(None, "A", self.rate)}


def log_likelihood(seen, rate):
    study = Study.checked(Steady(dist.LogNormal()), seen, "fit")
    problem = study.problem(Method())

    def rows(rate):
        with given({"rate": rate}):
            return problem.log_likelihoods(problem.outcome(study.stop), study.stop)[0][: len(seen.data.ends)]

    return np.asarray(jax.jit(rows)(rate))


def test_a_report_is_the_sum_of_the_days_that_it_covers():
    cases = pd.Series([9, 12, 8, 11, 99, 1, 0, 27, 10, 0], DATES)
    closed = ["Sat", "Sun", "2030-01-16"]
    seen = ej.Incidence("arrival", cases, noise=ej.NegativeBinomial(0.2), closed=closed, outliers=["2030-01-11"])
    day = stats.nbinom(5, 5 / 15)
    chances = day.pmf(np.arange(29))
    expected = day.logpmf(cases) * [1, 1, 1, 1, 0, 0, 0, 0, 1, 0]
    expected[7] = np.log(np.convolve(np.convolve(chances, chances), chances)[28])
    np.testing.assert_allclose(log_likelihood(seen, 10.0), expected, atol=1e-8)


@pytest.mark.parametrize(
    ("noise", "peer", "half"),
    [
        (ej.NegativeBinomial(0.2), stats.nbinom(5, 5 / 35), 0),
        (ej.Normal(8.0), stats.norm(30, 8), 0.5),
    ],
)
def test_a_range_has_the_chance_of_all_its_values(noise, peer, half):
    texts = ["0", "<5", "7", "10-19", "20-99"]
    cases = ej.read_cases(pd.DataFrame({"date": DATES[:5], "cases": texts}))
    found = log_likelihood(ej.Incidence("arrival", cases, noise=noise), 30.0)
    for row, (low, high, tolerance) in {1: (1, 4, 1e-8), 3: (10, 19, 1e-8), 4: (20, 99, 1e-3)}.items():
        assert found[row] == pytest.approx(np.log(peer.cdf(high + half) - peer.cdf(low - 1 + half)), abs=tolerance)
    assert found[2] == pytest.approx(peer.logpdf(7) if half else peer.logpmf(7))
