"""One fit to a simulated outbreak seen through three streams, each made person by person."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import epijax as ej

DAYS, HEAD_START = 42, 40
DATES = pd.date_range("2021-03-01", periods=DAYS)
TRUTH = {"beta": 0.3, "cases.ascertainment": 0.3, "deaths.delay.mean": 10.0}


def sir(beta, infectious, **others):
    return ej.models.SIR(beta=beta, gamma=0.2, population=1e6, initial={"I": infectious, **others})


def by_day(times):
    return pd.Series(np.histogram(times, np.arange(DAYS + 1))[0], DATES)


@pytest.fixture(scope="module")
def outbreak():
    """The posterior, and the cases as they will finally stand. The outbreak began well before the data."""
    rng = np.random.default_rng(0)
    run = ej.simulate(sir(TRUTH["beta"], 10), until=HEAD_START + DAYS)
    infections, recovered = np.asarray(run.flow("infection")), np.asarray(run["R"])[HEAD_START:]

    def events(share):
        days = np.repeat(np.arange(-HEAD_START, DAYS), rng.poisson(share * infections))
        return days + rng.random(len(days))

    cases, deaths = events(TRUTH["cases.ascertainment"]), events(0.2)
    so_far = by_day(cases[cases + rng.gamma(4, 0.75, len(cases)) < DAYS])
    weekly_deaths = by_day(deaths + rng.gamma(100 / 16, 16 / 10, len(deaths))).resample("W").sum()
    tested = pd.Series([3000, 5000], DATES[[20, 39]])
    positive = pd.Series(rng.binomial(tested, recovered[[21, 40]] / 1e6), tested.index)

    poisson, to_death = ej.Poisson(), ej.GammaDelay(mean=dist.LogNormal(np.log(7), 0.5), sd=4)
    share, late = dist.Beta(2, 2), ej.GammaDelay(mean=3, sd=1.5)
    streams = [
        ej.Incidence("infection", so_far, name="cases", noise=poisson, ascertainment=share, truncation=late),
        ej.Incidence("infection", weekly_deaths, name="deaths", noise=poisson, ascertainment=0.2, delay=to_death),
        ej.Prevalence("R", positive, name="survey", noise=ej.Binomial(tested)),
    ]
    model = sir(dist.LogNormal(-1, 0.5), dist.LogNormal(6, 1), R=recovered[0])
    return ej.sample(model, streams, method="laplace"), by_day(cases)


@pytest.mark.parametrize("name", TRUTH)
def test_the_streams_together_recover_the_truth(outbreak, name):
    draws = outbreak[0][name]
    assert abs(draws.mean() - TRUTH[name]) < 3 * draws.std() < 0.5 * TRUTH[name]


def test_the_nowcast_finds_the_final_counts(outbreak):
    post, final = outbreak
    table = post.nowcast()
    assert table["reported"].iloc[-1] < 0.1 * final.iloc[-1]
    np.testing.assert_allclose(table["median"][-7:], final[-7:], rtol=0.07)
    assert final[-7:].between(table["lower"][-7:], table["upper"][-7:]).sum() >= 6
    assert (table["lower"] >= table["reported"]).all()
    np.testing.assert_array_equal(table["upper"][:14], final[:14])


def test_the_fit_shows_truncated_counts_and_the_forecast_final_ones(outbreak):
    post, final = outbreak
    assert post.fitted("cases")["upper"].iloc[-1] < 0.1 * final.iloc[-1]
    assert 1 < post.forecast(1, "cases")["median"].iloc[0] / final.iloc[-1] < 1.2


def test_a_survey_is_forecast_with_its_last_number_tested(outbreak):
    post = outbreak[0]
    last = post.fitted("survey")["median"].iloc[-1]
    assert last < post.forecast(1, "survey")["median"].iloc[0] < 1.5 * last


def test_a_nowcast_needs_truncation(outbreak):
    with pytest.raises(ej.InputError, match="'deaths' has none"):
        outbreak[0].nowcast("deaths")


def test_a_saved_fit_gives_the_same_nowcast(outbreak, tmp_path):
    outbreak[0].save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(ej.load(tmp_path / "fit.nc").nowcast(), outbreak[0].nowcast())
