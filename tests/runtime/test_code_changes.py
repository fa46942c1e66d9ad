import collections
import dataclasses
import functools
import logging
import types

import equinox as eqx
import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import epijax as ej
from epijax.runtime import code_changes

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


class Settings:
    factor = 1.0

    def __init__(self):
        self.speed, self.results = 1.0, []
        self.inner = types.SimpleNamespace(speed=1.0, table={"speeds": np.ones(2)})

    def scaled(self, value=1.0):
        return value * self.speed

    @property
    def doubled(self):
        return 2 * self.speed


class Slotted:
    __slots__ = ("speed",)

    def __init__(self):
        self.speed = 1.0


class Dotted(dict):
    __getattr__ = dict.__getitem__


@dataclasses.dataclass(frozen=True)
class Wrapper:
    settings: Settings


def reading(read):
    class Reads(Decay):
        def flows(self, t, y):
            return {"arrival": ej.Flow(None, "R", read())}

    return Reads(gamma=0.1, initial={"I": 1})


def test_a_changed_attribute_takes_effect():
    settings = Settings()
    model = reading(lambda: settings.inner.table["speeds"][1])
    assert ej.simulate(model, 5)["R"][-1] == pytest.approx(5)
    settings.inner.table["speeds"][1] = 3.0
    assert ej.simulate(model, 5)["R"][-1] == pytest.approx(15)


def test_a_changed_attribute_of_a_field_or_of_the_class_changes_r0():
    class Own(ej.models.SIR):
        settings: Wrapper = eqx.field(static=True, default=None)
        boost = 1.0

        def flows(self, t, y):
            rate = self.boost * self.settings.settings.speed * self.beta * y["S"] * y["I"] / y.total
            return super().flows(t, y) | {"infection": ej.Infection("S", "I", rate)}

    settings = Settings()
    for settings.speed, Own.boost in [(1.0, 1.0), (3.0, 1.0), (3.0, 0.5)]:
        assert ej.r0(Own(0.5, 0.25, settings=Wrapper(settings))) == pytest.approx(2 * settings.speed * Own.boost)


@pytest.fixture
def is_noticed(monkeypatch):
    """Whether looking at a model drops the compiled code, which is in fact kept."""
    calls = []
    monkeypatch.setattr(code_changes, "FORGETTERS", [lambda: calls.append(True)])

    def look(model):
        calls.clear()
        code_changes.forget_if_changed(model)
        return bool(calls)

    return look


def a_module():
    module = types.ModuleType("own_parameters")
    module.speed = 1.0
    return module


def a_class():
    return type("Own", (), {"speed": 1.0})


def set_speed(holder):
    holder.speed = 2.0


CHANGES = {
    "attribute": (Settings, lambda s: lambda: s.speed, set_speed),
    "nested": (Settings, lambda s: lambda: s.inner.speed, lambda s: set_speed(s.inner)),
    "replaced": (Settings, lambda s: lambda: s.inner.speed, lambda s: setattr(s, "inner", Slotted())),
    "method": (Settings, lambda s: lambda: s.scaled(), set_speed),
    "bound method": (Settings, lambda s: s.scaled, set_speed),
    "property": (Settings, lambda s: lambda: s.doubled, set_speed),
    "partial": (Settings, lambda s: functools.partial(Settings.scaled, s), set_speed),
    "default": (Settings, lambda s: lambda own=s: own.speed, set_speed),
    "jitted": (Settings, lambda s: jax.jit(lambda: s.speed), set_speed),
    "vmapped": (Settings, lambda s: jax.vmap(lambda: s.speed), set_speed),
    "getattr": (Settings, lambda s: lambda: getattr(s, "".join("speed")), set_speed),
    "in a list": (lambda: [Settings()], lambda s: lambda: s[0].speed, lambda s: set_speed(s[0])),
    "class": (a_class, lambda s: lambda: s.speed, set_speed),
    "inherited": (
        lambda: type("Sub", (a_class(),), {})(),
        lambda s: lambda: s.speed,
        lambda s: set_speed(type(s).__base__),
    ),
    "hiding the class's": (Settings, lambda s: lambda: s.factor, lambda s: setattr(s, "factor", 2.0)),
    "slots": (Slotted, lambda s: lambda: s.speed, set_speed),
    "module": (a_module, lambda s: lambda: s.speed, set_speed),
    "dict with dots": (lambda: Dotted(speed=-1.0), lambda s: lambda: s.speed, lambda s: s.update(speed=-2.0)),
    "deque": (lambda: collections.deque([1.0]), lambda s: lambda: s[-1], lambda s: s.append(2.0)),
    "text": (lambda: [collections.UserString("a")], lambda s: lambda: s[0] == "a", lambda s: s.clear()),
    "gap": (lambda: [None, 1.0], lambda s: lambda: s[0], lambda s: s.reverse()),
    "shared": (lambda: [[1.0], [2.0]] * 2, lambda s: lambda: s[0], lambda s: s.__setitem__(0, s[1])),
    "set": (set, lambda s: lambda: "school" in s, lambda s: s.add("school")),
    "array": (lambda: np.ones(2), lambda s: lambda: s[0], lambda s: s.fill(2.0)),
    "series": (lambda: pd.Series({"a": 1.0}), lambda s: lambda: s["a"], lambda s: s.update({"a": 2.0})),
    "schedule": (lambda: ej.Steps([1.0, 2.0], at=[3]), lambda s: lambda: s(0.0), lambda s: s.values.reverse()),
}


@pytest.mark.parametrize(("make", "read", "change"), CHANGES.values(), ids=CHANGES)
def test_each_way_of_reading_is_watched(is_noticed, make, read, change):
    holder = make()
    model = reading(read(holder))
    is_noticed(model)
    assert not is_noticed(model)
    change(holder)
    assert is_noticed(model) and not is_noticed(model)


def test_what_the_code_does_not_read_may_change_freely(is_noticed):
    settings, logger = Settings(), logging.getLogger("own")
    settings.itself = settings
    models = [reading(lambda: logger.debug("traced") or settings.itself.speed), reading(lambda: settings.inner.speed)]
    is_noticed(models)
    settings.results.append(np.ones(3))
    logging.getLogger("another")
    assert not any(is_noticed(ej.with_parameters(model, {"gamma": 0.3})) for model in models)


def test_a_full_record_drops_the_compiled_code_with_it(is_noticed, monkeypatch):
    monkeypatch.setattr(code_changes, "_watched", {(index, ""): (None, []) for index in range(30_000)})
    assert is_noticed(MODEL) and not is_noticed(MODEL)
