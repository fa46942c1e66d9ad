import equinox as eqx
import numpy as np
import pandas as pd
import pytest

import epijax as ej
from epijax.cli.fitting import Fitting
from epijax.core.parameters import normalise
from epijax.inference.defaults import Assumptions
from epijax.inference.priors.sites import realise

DURATIONS = {"latent_days": 3.0, "infectious_days": 4.0}


def beta_for(waves, effects, steps):
    draw = {"beta.effects": np.asarray(effects, float), "beta.steps": np.asarray(steps, float)}
    return eqx.filter_jit(realise)(normalise({"beta": waves}), draw, 7 * (len(steps) + 1))["beta"]


def test_the_models_growth_rate_follows_the_recurrence():
    rng, kept = np.random.default_rng(0), np.exp(-7 / 28)
    effects, steps = rng.normal(0, 0.5, 6), rng.normal(0, 0.1, 19)
    betas = np.asarray(beta_for(ej.Waves(0.25, scale=0.1, **DURATIONS), effects, steps).values)
    found = [7 * np.linalg.eigvals([[-1 / 3, beta], [1 / 3, -1 / 4]]).max() for beta in betas]
    height, growth = 3 * effects[1], []
    push = 0.6 * effects[0] + (1 - kept) * height
    for week, step in enumerate([*steps, 0.0]):
        angle = 2 * np.pi * 7 * week / 365.25
        cycle = 0.1 * effects[2:] @ [np.sin(angle), 0.7 * np.sin(2 * angle), np.cos(angle), 0.7 * np.cos(2 * angle)]
        growth.append(push + cycle - (1 - kept) * height)
        push, height = kept * push + step, height + growth[-1]
    np.testing.assert_allclose(found, growth, atol=1e-5)


def test_a_wave_falls_back_to_where_it_began():
    beta = beta_for(ej.Waves(0.25, scale=1, yearly=0, **DURATIONS), [0, 0], [0.5] + [0] * 50)
    model = ej.models.SEIR(beta, 1 / 3, 1 / 4, population=1e12, initial={"E": 300, "I": 400})
    cases = np.asarray(ej.simulate(model, until=364).flow("onset"))
    assert cases.max() > 2 * cases[0] and cases[-1] == pytest.approx(cases[0], rel=0.02)


def test_a_collapse_faster_than_recovery_keeps_the_rate_positive():
    assert 0 < np.min(beta_for(ej.Waves(0.25, scale=1, yearly=0, **DURATIONS), [0, 0], [-4.0]).values) < 1e-6


def test_the_default_keeps_cases_level_while_they_use_up_susceptibles():
    cases = pd.Series(7000.0, pd.date_range("2030-01-05", periods=52, freq="7D"))
    waves = Assumptions(population=2e6, ascertainment=0.5).rates(cases)["beta"]
    beta = beta_for(ej.with_parameters(waves, {"scale": 1.0}), np.zeros(6), np.zeros(51))
    model = ej.models.SEIR(beta, 1 / 3, 1 / 4, population=2e6, initial={"E": 6000, "I": 8000})
    run = ej.simulate(model, until=364)
    assert run["S"][-1] < 0.7 * 2e6
    np.testing.assert_allclose(run.flow("onset"), 2000, rtol=0.2)


def test_the_command_uses_waves_only_where_it_knows_the_growth_rate():
    weekly = pd.Series(70.0, pd.date_range("2030-01-05", periods=8, freq="7D"))
    assert isinstance(Fitting(1e6).problem(weekly)[0].beta, ej.Waves)
    for flags in ({"model": "SIR"}, {"settings": ["gamma=0.1"]}):
        assert isinstance(Fitting(1e6, **flags).problem(weekly)[0].beta, ej.RandomWalk)
        with pytest.raises(ej.InputError, match="needs the default SEIR model"):
            Fitting(1e6, transmission="waves", **flags).problem(weekly)


@pytest.mark.parametrize("change", [{"steady": 0}, {"memory": 0}, {"latent_days": -1}, {"yearly": -1}, {"scale": 0}])
def test_bad_settings_are_refused(change):
    with pytest.raises(ej.InputError, match=next(iter(change))):
        ej.Waves(**{"steady": 0.25, **DURATIONS, **change})
