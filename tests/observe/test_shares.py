import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import epijax as ej


class TwoVariants(ej.Model):
    advantage: ej.Parameter

    compartments = ("S", "A", "B")

    def flows(self, t, y):
        return {
            "infection.old": ej.Flow(None, "A", 0.05 * y["A"]),
            "infection.new": ej.Flow(None, "B", (0.05 + self.advantage) * y["B"]),
        }


def test_variant_shares_give_the_growth_advantage():
    days = np.arange(29)
    old, new = np.diff(1000 * np.exp(0.05 * days)), np.diff(10 * np.exp(0.2 * days))
    sequenced = np.where(days[1:] == 5, 0, 400)
    found = np.random.default_rng(0).binomial(sequenced, new / (old + new))
    table = pd.DataFrame({"new": found, "old": sequenced - found})
    model = TwoVariants(dist.LogNormal(-2, 1), population=1e6, initial={"A": 1000, "B": 10})
    posterior = ej.sample(model, ej.Incidence("infection", table, noise=ej.Multinomial()), method="laplace")
    assert np.median(posterior["advantage"]) == pytest.approx(0.15, abs=0.003)

    grown = np.diff(10 * np.exp((0.05 + posterior["advantage"][0, 0]) * days))
    expected = stats.binom(sequenced, grown / (old + grown)).logpmf(found)
    np.testing.assert_allclose(np.nansum(posterior.log_likelihood()["infection"][0, 0], axis=1), expected, atol=1e-4)
    assert set(posterior.predictive(ahead=7)[2][:, 28:].sum(axis=2).ravel()) == {400}


@pytest.mark.parametrize(("data", "message"), [([1, 2], "two or more"), ([[1, 2], [np.nan, 2]], "wholly missing")])
def test_shares_need_whole_rows(data, message):
    with pytest.raises(ej.InputError, match=message):
        ej.Incidence("infection", data, noise=ej.Multinomial())


def test_an_overdispersed_survey_fits_and_forecasts():
    truth = ej.models.SIR(0.4, 0.2, population=1e5, initial={"I": 500})
    share = np.asarray(ej.simulate(truth, 28)["R"][1:]) / 1e5
    positives = stats.betabinom(1000, 49 * share, 49 * (1 - share)).rvs(random_state=0)
    seen = ej.Prevalence("R", positives, noise=ej.BetaBinomial(1000))
    posterior = ej.sample(ej.with_parameters(truth, {"beta": dist.LogNormal(-1, 0.5)}), seen, method="laplace")
    for name, value in {"beta": 0.4, "overdispersion": 0.02}.items():
        assert np.quantile(posterior[name], 0.005) < value < np.quantile(posterior[name], 0.995)
    assert posterior.forecast(3)["upper"].between(500, 1000).all()
