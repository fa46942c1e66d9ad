import numpy as np
import numpyro.distributions as dist
import pytest

import epijax as ej

SPEED = 1.0
TABLE = {"speed": np.ones(1)}


def speed():
    return SPEED * TABLE["speed"][0]


class Decay(ej.Model):
    compartments = ("I", "R")
    infected = ("I",)
    gamma: ej.Parameter

    def flows(self, t, y):
        return {"recovery": ej.Flow("I", "R", speed() * self.gamma * y["I"])}


MODEL = Decay(gamma=0.1, population=1000.0, initial={"I": 1000})


@pytest.mark.parametrize(
    "last", [lambda: ej.simulate(MODEL, 5)["I"][-1], lambda: ej.sweep(MODEL, {"gamma": [0.1]}, 5)["I"][0, -1]]
)
def test_a_changed_global_takes_effect(monkeypatch, last):
    assert last() == pytest.approx(1000 * np.exp(-0.5))
    monkeypatch.setitem(globals(), "SPEED", 2.0)
    assert last() == pytest.approx(1000 * np.exp(-1.0))
    monkeypatch.setitem(TABLE, "speed", np.array([1.5]))
    assert last() == pytest.approx(1000 * np.exp(-1.5), rel=1e-5)


@pytest.mark.slow
def test_a_changed_global_takes_effect_in_a_fit(monkeypatch):
    model = ej.with_parameters(MODEL, {"gamma": dist.Uniform(0.0, 1.0)})
    seen = ej.Prevalence("I", 1000 * np.exp(-0.2 * np.arange(1, 9)), noise=ej.Normal(1.0))
    assert ej.fit(model, seen)["gamma"] == pytest.approx(0.2, rel=1e-3)
    monkeypatch.setitem(globals(), "SPEED", 2.0)
    assert ej.fit(model, seen)["gamma"] == pytest.approx(0.1, rel=1e-3)


def test_a_changed_variable_in_a_closure_takes_effect():
    class Imports(Decay):
        def flows(self, t, y):
            return {"arrival": ej.Flow(None, "R", daily)}

    for daily in (1.0, 3.0):
        assert ej.simulate(Imports(gamma=0.1, initial={"I": 1}), 5)["R"][-1] == pytest.approx(5 * daily)


def test_nothing_compiles_again_while_nothing_changes(compilations):
    ej.simulate(MODEL, 5)
    compilations.clear()
    ej.simulate(MODEL, 5)
    assert not compilations
