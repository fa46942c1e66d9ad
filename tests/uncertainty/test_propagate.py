from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import epijax as ej
from epijax.core.parameters import normalise
from epijax.uncertainty.designs import DESIGNS, Design
from epijax.uncertainty.quantile_map import QuantileMap

# With no transmission, I(t) = 100 exp(-gamma t), so every quantile is known.
DECAY = ej.models.SIR(beta=0.0, gamma=dist.Uniform(0.1, 1.2), population=1000, initial={"I": 100})
GENTLE = ej.with_parameters(DECAY, {"gamma": dist.Uniform(0.01, 0.02)})
GAMMA = stats.uniform(0.1, 1.1)
OPTIONS = {"until": 10, "keep": ["I", "recovery"], "outputs": {"left": lambda run: run["I"][-1]}}
LEVELS = {"median": 0.5, "lower": 0.025, "upper": 0.975}


@pytest.mark.parametrize("design", DESIGNS)
def test_bands_and_outputs_match_the_closed_form_within_their_stated_error(design):
    ensemble = ej.propagate(DECAY, design=design, **OPTIONS)
    band = ensemble.band("I")
    for column, level in LEVELS.items():
        exact = 100 * np.exp(-GAMMA.isf(level) * band.index)
        assert np.all(np.abs(band[column] - exact) <= 4 * band["mc_error"] + 1e-3)
    np.testing.assert_allclose(ensemble["left"], 100 * np.exp(-10 * ensemble.parameters()["gamma"]), atol=1e-3)
    left, above = ensemble.summary().loc["left"], ensemble.probability("left", above=100 * np.exp(-4))
    assert abs(left["mean"] - GAMMA.expect(lambda g: 100 * np.exp(-10 * g))) < 4 * left["mc_error"]
    assert abs(above.value - GAMMA.cdf(0.4)) < 4 * above.error
    interval = stats.binomtest(round(above.value * 4096), 4096).proportion_ci(method="wilson")
    np.testing.assert_allclose([above.lower, above.upper], interval, rtol=1e-6)
    assert ensemble.band("recovery").index.tolist() == list(range(1, 11))


def test_the_monte_carlo_error_is_the_spread_between_seeds():
    ensembles = [ej.propagate(DECAY, draws=1000, design="random", seed=seed, **OPTIONS) for seed in range(40)]
    bands = pd.DataFrame([ensemble.band("I").loc[2.0] for ensemble in ensembles])
    assert bands["mc_error"].mean() == pytest.approx(bands[list(LEVELS)].std().max(), rel=0.35)


def test_streamed_bands_are_within_their_bound_whatever_the_chunks(monkeypatch, tmp_path):
    exact = ej.propagate(DECAY, draws=20_000, **OPTIONS)
    monkeypatch.setattr("epijax.uncertainty.propagate._MOST_VALUES_KEPT", 0)
    streamed = ej.propagate(DECAY, draws=20_000, **OPTIONS)
    with ThreadPoolExecutor(2) as pool:
        others = [ej.propagate(DECAY, draws=20_000, chunk=7001, executor=pool, checkpoint=tmp_path, **OPTIONS)]
    others.append(ej.propagate(DECAY, draws=20_000, chunk=7001, checkpoint=tmp_path, **OPTIONS))
    for name in OPTIONS["keep"]:
        band = streamed.band(name)
        assert not exact.band(name)["bin_error"].any() and 0 < (band["bin_error"] / band["upper"]).max() < 0.007
        for column in LEVELS:
            assert np.all(np.abs(band[column] - exact.band(name)[column]) <= band["bin_error"] + 1e-12)
        for other in others:
            pd.testing.assert_frame_equal(other.band(name), band, check_exact=True)
    for other in [streamed, *others]:
        np.testing.assert_array_equal(other["left"], exact["left"])
    with pytest.raises(ej.InputError, match=r"other inputs \(changed: .*seed"):
        ej.propagate(DECAY, draws=20_000, chunk=7001, checkpoint=tmp_path, seed=1, **OPTIONS)


@pytest.mark.parametrize("most_kept", [0, 10**7])
def test_draws_that_the_model_cannot_take_are_counted_and_left_out(most_kept, monkeypatch):
    monkeypatch.setattr("epijax.uncertainty.propagate._MOST_VALUES_KEPT", most_kept)
    model = ej.with_parameters(DECAY, {"gamma": dist.Uniform(-0.1, 0.3)})
    with pytest.warns(ej.EpijaxWarning, match="1,024 of 4,096 runs failed.*gamma can be negative"):
        ensemble = ej.propagate(model, **OPTIONS)
    np.testing.assert_array_equal(ensemble.ok, ensemble.parameters()["gamma"] >= 0)
    assert len(ensemble["left"]) == 3072 and ensemble.quantiles("I", 1.0).to_numpy().max() == 100
    assert ensemble.band("I")["median"].iloc[-1] == pytest.approx(100 * np.exp(-1.5), rel=0.01)


def test_scenarios_share_their_draws_and_new_values_never_recompile(compilations):
    usual = ej.propagate(DECAY, **OPTIONS)
    compilations.clear()
    options = OPTIONS | {"outputs": {"left": lambda run: run["I"][-1]}}
    doubled = ej.propagate(DECAY, scenario={"initial.I": 200}, **options)
    assert not compilations
    np.testing.assert_allclose(doubled["left"], 2 * usual["left"], rtol=1e-12)


def test_an_output_sees_the_present_value_of_a_variable():
    factor = 1.0
    outputs = {"start": lambda run: factor * run["I"][0]}
    before = ej.propagate(GENTLE, 10, outputs=outputs, keep=[], draws=2)["start"]
    factor = 3.0
    assert [*before, *ej.propagate(GENTLE, 10, outputs=outputs, keep=[], draws=2)["start"]] == [100, 100, 300, 300]


def test_jitted_outputs_that_differ_only_in_an_array_do_not_share_code():
    def start(weights):
        outputs = {"start": jax.jit(lambda run: (weights * run["I"])[0])}
        return ej.propagate(GENTLE, 10, outputs=outputs, keep=[], draws=2)["start"][0]

    assert [start(np.full(11, weight)) for weight in (1.0, 3.0)] == [100, 300]


def test_bands_by_group_and_their_fan_chart():
    base = ej.models.SIR(beta=0.0, gamma=dist.Uniform(0.1, 0.2), initial={"I": 100})
    model = ej.stratify(base, groups=["young", "old"], population=[300, 700], contacts=np.eye(2))
    ensemble = ej.propagate(model, 10, keep=["I"], by_group=True, draws=1024)
    np.testing.assert_allclose(ensemble.band("I").loc[10.0, "median"], np.array([30, 70]) * np.exp(-1.5), rtol=2e-3)
    ax = ensemble.plot()
    assert [line.get_label() for line in ax.lines] == ["I, young", "I, old"] and len(ax.collections) == 6


def test_a_posterior_gives_the_peaks_of_its_own_draws(school):
    ensemble = ej.propagate(school, 14, outputs={"peak": lambda run: run["I"].max()}, keep=["I"], every=0.25)
    drawn = ensemble.parameters()
    np.testing.assert_array_equal(np.sort(drawn["beta"]), np.sort(school["beta"].ravel()))
    threshold = 763 * drawn["gamma"] / drawn["beta"]
    np.testing.assert_allclose(ensemble["peak"], 763 - threshold * (1 + np.log(762 / threshold)), rtol=0.005)
    assert ensemble.effective_draws == min(school.size, school.diagnostics.min_ess)


@pytest.mark.parametrize("kind", DESIGNS)
def test_a_design_is_the_same_in_any_order_of_asking(kind):
    whole, design = Design(kind, 256, 3, 5)[0:256], Design(kind, 256, 3, 5)
    for span in (slice(100, 131), slice(0, 7), slice(200, 256)):
        np.testing.assert_array_equal(design[span], whole[span])
    assert (len(np.unique(np.floor(whole[:, 2] * 256))) == 256) == (kind != "random")


def test_every_kind_of_prior_is_drawn_from_its_own_distribution():
    priors = {
        "beta": (dist.Gamma(2.0, 4.0), stats.gamma(2, scale=0.25)),
        "sigma": (dist.Beta(2.0, 5.0), stats.beta(2, 5)),
        "gamma": (dist.TruncatedNormal(0.2, 0.3, low=0.0), stats.truncnorm(-2 / 3, np.inf, 0.2, 0.3)),
        "population": (dist.LogNormal(10.0, 1.0), stats.lognorm(1, scale=np.exp(10))),
        "initial.I": (dist.Chi2(3.0), stats.chi2(3)),
    }
    model = ej.models.SEIR(beta=1, sigma=1, gamma=1, population=10, initial={"I": 1, "E": 1})
    changes = {name: prior for name, (prior, _) in priors.items()} | {"initial.E": dist.Dirichlet(np.ones(2))}
    quantiles = QuantileMap.of(normalise(ej.with_parameters(model, changes)), 10.0)
    levels = (np.arange(1000) + 0.5) / 1000
    draws = quantiles(np.repeat(levels[:, None], quantiles.width, axis=1))
    for name, (_, reference) in priors.items():
        np.testing.assert_allclose(draws[name], reference.ppf(levels), rtol=1e-7)
    assert stats.kstest(draws["initial.E"][:, 0], "uniform").pvalue > 0.001


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"design": "latin"}, "Unknown design 'latin'"),
        ({"keep": ["X"]}, "Unknown compartment or flow 'X'"),
        ({"keep": []}, "Nothing is read"),
        ({"step": 0.1}, "step is for stochastic runs"),
        ({"scenario": {"beta": dist.Uniform(0, 1)}}, "scenario must be a dict of numbers"),
        ({"scenario": {"beta": -1}}, "beta must not be negative"),
        ({"chunk": 0}, "chunk must be a whole number"),
        ({"executor": "tcp://127.0.0.1:8786"}, "executor must be"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(ej.InputError, match=message):
        ej.propagate(DECAY, 10, **options)
